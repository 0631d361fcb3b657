// MinCDC: of the four-byte windows that end in each stripe, the first with the smallest hash.

#include "tile.cuh"

// The four bytes that end with byte `last` of `word`, which follows `previous`.
__device__ inline u32 window_ending_at(u32 previous, u32 word, int last) {
    return __byte_perm(previous, word, 0x4321 + 0x1111 * last);
}

// A mark has the signed hash in its high half, and the offset of the window's last byte in its low.
KERNEL mark_mincdc(const uint4* input, u64* marks, u32 multiplier) {
    __shared__ Tile tile;
    tile.load(input);

    u32 previous = tile[-1].word(3);
    int smallest = 0x7FFFFFFF;
    u32 offset = 0;
#pragma unroll
    for (int index = 0; index < STRIPE_VECTORS; index++) {
        const Vector vector = tile[index];
#pragma unroll
        for (int at = 0; at < VECTOR; at++) {
            const u32 word = vector.word(at / 4);
            const u32 window = window_ending_at(previous, word, at % 4);
            const int hash = static_cast<int>(window * multiplier);
            if (hash < smallest) {
                smallest = hash;
                offset = index * VECTOR + at;
            }
            if (at % 4 == 3) {
                previous = word;
            }
        }
    }
    marks[stripe_number()] = u64{static_cast<u32>(smallest)} << 32 | offset;
}
