// Rabin and Modulo-K: a bit for each byte that ends a window whose hash reaches the threshold.

#include "tile.cuh"

constexpr int WINDOW = 48;
constexpr int WINDOW_VECTORS = WINDOW / VECTOR;

// The hash of the window that ends just before this thread's stripe.
template <typename Hash>
__device__ u32 first_hash(const Tile& tile, const Hash& rolling) {
    u32 hash = 0;
#pragma unroll 1
    for (int index = -WINDOW_VECTORS; index < 0; index++) {
        const Vector incoming = tile[index];
#pragma unroll
        for (int at = 0; at < VECTOR; at++) {
            hash = rolling.append(hash, incoming.byte(at));
        }
    }
    return hash;
}

// Rolls `hash` through the 64 bytes from vector `first` on, and returns their marks.
template <typename Hash>
__device__ u64 mark_word(const Tile& tile, const Hash& rolling, u32 threshold, int first,
                         u32& hash) {
    u64 word = 0;
#pragma unroll 1
    for (int index = 0; index < WORD_VECTORS; index++) {
        const Vector incoming = tile[first + index];
        const Vector outgoing = tile[first + index - WINDOW_VECTORS];
        u32 bits = 0;
#pragma unroll
        for (int at = 0; at < VECTOR; at++) {
            hash = rolling.append(hash, incoming.byte(at));
            hash = rolling.remove(hash, outgoing.byte(at));
            bits |= u32{hash >= threshold} << at;
        }
        word |= u64{bits} << index * VECTOR;
    }
    return word;
}

// Both words of a stripe go out in one store, so the stores are coalesced too.
template <typename Hash>
__device__ void mark_stripe(const Tile& tile, const Hash& rolling, u32 threshold,
                            ulonglong2* marks) {
    u32 hash = first_hash(tile, rolling);
    const u64 low = mark_word(tile, rolling, threshold, 0, hash);
    const u64 high = mark_word(tile, rolling, threshold, WORD_VECTORS, hash);
    marks[stripe_number()] = {low, high};
}

// The product of each byte and one factor, as polynomials over GF(2) modulo x^32 + `polynomial`.
//
// In a table of 256 products, the threads of a warp would ask one bank for different words. The
// product is linear, so it is looked up for each nibble, and each of those 32 has its own bank.
class ProductTable {
  public:
    // Every thread of the block must call this, and then pass a barrier.
    __device__ void fill(u32 factor, u32 polynomial) {
        const u32 nibble = threadIdx.x;
        if (nibble < 16) {
            low[nibble] = multiply(nibble, factor, polynomial);
            high[nibble] = multiply(nibble << 4, factor, polynomial);
        }
    }

    __device__ u32 operator[](u32 byte) const { return low[byte & 0xF] ^ high[byte >> 4]; }

  private:
    __device__ static u32 multiply(u32 byte, u32 factor, u32 polynomial) {
        u32 product = 0;
        for (int bit = 7; bit >= 0; bit--) {
            product = (product << 1) ^ (product >> 31) * polynomial ^ (byte >> bit & 1) * factor;
        }
        return product;
    }

    u32 low[16];
    u32 high[16];
};

// The window as a polynomial over GF(2), modulo one of degree 32.
struct Rabin {
    // What a byte leaves in the hash when it is shifted out of its top, or has left the window.
    ProductTable overflow;
    ProductTable leaving;

    __device__ u32 append(u32 hash, u32 byte) const {
        return (hash << 8 | byte) ^ overflow[hash >> 24];
    }

    __device__ u32 remove(u32 hash, u32 byte) const { return hash ^ leaving[byte]; }
};

// The modulus is x^32 + `polynomial`. `leaving_factor` is x to the power of the window's bits,
// reduced.
KERNEL mark_rabin(const uint4* input, ulonglong2* marks, u32 threshold, u32 polynomial,
                  u32 leaving_factor) {
    __shared__ Rabin rabin;
    __shared__ Tile tile;
    rabin.overflow.fill(polynomial, polynomial);
    rabin.leaving.fill(leaving_factor, polynomial);
    tile.load(input);  // Its barrier covers the tables too.
    mark_stripe(tile, rabin, threshold, marks);
}

// The window as a big-endian number modulo K. As 2^31 is 1 modulo K, multiplying by a power of two
// rotates the 31 bits, and nothing needs dividing. What falls below zero wraps around and is huge,
// so each minimum picks the value below K.
struct ModK {
    static constexpr u32 K = 0x7FFFFFFF;

    __device__ u32 append(u32 hash, u32 byte) const {
        const u32 times_256 = (hash << 8 & K) | hash >> (31 - 8);
        const u32 sum = times_256 + byte;
        return min(sum, sum - K);
    }

    __device__ u32 remove(u32 hash, u32 byte) const {
        const u32 rest = hash - (byte << (8 * WINDOW % 31));
        return min(rest, rest + K);
    }
};

KERNEL mark_modk(const uint4* input, ulonglong2* marks, u32 threshold) {
    __shared__ Tile tile;
    tile.load(input);
    mark_stripe(tile, ModK{}, threshold, marks);
}
