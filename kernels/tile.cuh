// How the chunking kernels read their input. A block takes one tile, and each thread marks one
// stripe of it. The input is whole tiles after one leading stripe, so no kernel checks a length
// and every thread can look back into the stripe before its own.
#pragma once

#include "common.cuh"

// Bytes that one thread marks. src/gpu/marks.rs has the same number.
constexpr int STRIPE = 128;

// The words of a bitmap with a bit for each byte of a stripe.
constexpr int BITMAP_WORDS = STRIPE / 64;

// The number of this thread's stripe in the whole launch.
__device__ inline u32 stripe_number() {
    return blockIdx.x * THREADS + threadIdx.x;
}

// A block's bytes in shared memory.
class Tile {
  public:
    // Neighbouring threads fetch neighbouring words, which the GPU joins into wide reads. Every
    // thread of the block must call this, as it ends in a barrier.
    __device__ void load(const u32* input) {
        const u32* first = input + blockIdx.x * THREADS * ROW_WORDS;
        for (u32 word = threadIdx.x; word < ROWS * ROW_WORDS; word += THREADS) {
            rows[word / ROW_WORDS][word % ROW_WORDS] = first[word];
        }
        __syncthreads();
    }

    // The byte at an offset from the start of this thread's stripe, from -STRIPE to STRIPE - 1.
    __device__ u32 operator[](int offset) const {
        const u32 at = STRIPE + offset;
        return reinterpret_cast<const u8*>(rows[threadIdx.x + at / STRIPE])[at % STRIPE];
    }

  private:
    static constexpr u32 ROWS = THREADS + 1;
    static constexpr u32 ROW_WORDS = STRIPE / 4;

    // The spare word starts each row in another bank, so a warp reads its 32 stripes at once.
    u32 rows[ROWS][ROW_WORDS + 1];
};
