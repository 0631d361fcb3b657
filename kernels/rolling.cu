// Rabin and Modulo-K: a bit for each byte that ends a window whose hash reaches the threshold.

#include "tile.cuh"

constexpr int WINDOW = 48;

template <typename Hash>
__device__ void mark_windows(const Tile& tile, const Hash& rolling, u32 threshold, u64* marks) {
    u32 hash = 0;
    for (int at = -WINDOW; at < 0; at++) {
        hash = rolling.roll(hash, tile[at], 0);
    }
    for (int word = 0; word < BITMAP_WORDS; word++) {
        u64 bits = 0;
        for (int bit = 0; bit < 64; bit++) {
            const int at = word * 64 + bit;
            hash = rolling.roll(hash, tile[at], tile[at - WINDOW]);
            bits |= u64{hash >= threshold} << bit;
        }
        marks[stripe_number() * BITMAP_WORDS + word] = bits;
    }
}

// The window as a polynomial over GF(2), modulo x^32 + `polynomial`.
struct Rabin {
    // What a byte leaves in the hash when it is shifted out of its top, or has left the window.
    u32 overflow[256];
    u32 leaving[256];

    __device__ u32 roll(u32 hash, u32 incoming, u32 outgoing) const {
        return (hash << 8 | incoming) ^ overflow[hash >> 24] ^ leaving[outgoing];
    }
};

// The product of two polynomials, of which the first has eight bits.
__device__ inline u32 multiply(u32 byte, u32 factor, u32 polynomial) {
    u32 product = 0;
    for (int bit = 7; bit >= 0; bit--) {
        product = (product << 1) ^ (product >> 31) * polynomial ^ (byte >> bit & 1) * factor;
    }
    return product;
}

// `leaving_factor` is x to the power of the window's bits, reduced.
KERNEL mark_rabin(const u32* input, u64* marks, u32 threshold, u32 polynomial, u32 leaving_factor) {
    __shared__ Rabin rabin;
    __shared__ Tile tile;
    for (u32 byte = threadIdx.x; byte < 256; byte += THREADS) {
        rabin.overflow[byte] = multiply(byte, polynomial, polynomial);
        rabin.leaving[byte] = multiply(byte, leaving_factor, polynomial);
    }
    tile.load(input);  // Its barrier covers the tables too.
    mark_windows(tile, rabin, threshold, marks);
}

// The window as a big-endian number modulo K. As 2^31 is 1 modulo K, multiplying by a power of two
// rotates the 31 bits, and nothing needs dividing.
struct ModK {
    static constexpr u32 K = 0x7FFFFFFF;

    __device__ static u32 add(u32 a, u32 b) { return a + b >= K ? a + b - K : a + b; }

    __device__ u32 roll(u32 hash, u32 incoming, u32 outgoing) const {
        const u32 times_256 = (hash << 8 & K) | hash >> (31 - 8);
        return add(add(times_256, incoming), K - (outgoing << (8 * WINDOW % 31)));
    }
};

KERNEL mark_modk(const u32* input, u64* marks, u32 threshold) {
    __shared__ Tile tile;
    tile.load(input);
    mark_windows(tile, ModK{}, threshold, marks);
}
