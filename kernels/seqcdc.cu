// SeqCDC: the bytes that end a run, and those that oppose the direction. Where a scan skips
// depends on where its chunk began, so the host works that out from these two bitmaps.

#include "tile.cuh"

// Writes a word of run ends and a word of opposing bytes for each 64 bytes. A run has `length`
// increasing bytes after each is XORed with `flip`, which is 0xFF for decreasing ones.
KERNEL mark_seqcdc(const u32* input, u64* marks, u32 length, u32 flip) {
    __shared__ Tile tile;
    tile.load(input);

    u32 previous = 0xFF;
    u32 run = 0;
    for (int at = -static_cast<int>(length); at < 0; at++) {
        const u32 byte = tile[at] ^ flip;
        run = byte > previous ? run + 1 : 1;
        previous = byte;
    }
    for (int word = 0; word < BITMAP_WORDS; word++) {
        u64 run_ends = 0;
        u64 opposing = 0;
        for (int bit = 0; bit < 64; bit++) {
            const u32 byte = tile[word * 64 + bit] ^ flip;
            run = byte > previous ? run + 1 : 1;
            run_ends |= u64{run >= length} << bit;
            opposing |= u64{byte < previous} << bit;
            previous = byte;
        }
        u64* pair = marks + 2 * (stripe_number() * BITMAP_WORDS + word);
        pair[0] = run_ends;
        pair[1] = opposing;
    }
}
