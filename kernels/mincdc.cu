// MinCDC: of the four-byte windows that end in each stripe, the first with the smallest hash.

#include "tile.cuh"

// A mark has the signed hash in its high half, and the offset of the window's last byte in its low.
KERNEL mark_mincdc(const u32* input, u64* marks, u32 multiplier) {
    __shared__ Tile tile;
    tile.load(input);

    u32 window = tile[-3] << 8 | tile[-2] << 16 | tile[-1] << 24;
    int smallest = 0x7FFFFFFF;
    u32 offset = 0;
    for (int at = 0; at < STRIPE; at++) {
        window = window >> 8 | tile[at] << 24;
        const int hash = static_cast<int>(window * multiplier);
        if (hash < smallest) {
            smallest = hash;
            offset = at;
        }
    }
    marks[stripe_number()] = u64{static_cast<u32>(smallest)} << 32 | offset;
}
