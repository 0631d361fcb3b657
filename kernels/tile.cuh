// How the chunking kernels read their input. A block takes one tile, and each thread marks one
// stripe of it. The input is whole tiles after one leading stripe, so no kernel checks a length
// and every thread can look back into the stripe before its own.
#pragma once

#include "common.cuh"

// Bytes that one thread marks. src/gpu/marks.rs has the same number.
constexpr int STRIPE = 128;

// Bytes in the widest load.
constexpr int VECTOR = 16;

// The vectors of a stripe, and those that one word of a bitmap stands for.
constexpr int STRIPE_VECTORS = STRIPE / VECTOR;
constexpr int WORD_VECTORS = 64 / VECTOR;

// The number of this thread's stripe in the whole launch.
__device__ inline u32 stripe_number() {
    return blockIdx.x * THREADS + threadIdx.x;
}

// Bytes in registers. Index it only in unrolled loops, as a register has no address.
class Vector {
  public:
    __device__ explicit Vector(uint4 bytes) : words{bytes.x, bytes.y, bytes.z, bytes.w} {}

    __device__ u32 word(int at) const { return words[at]; }

    // A permutation is one instruction, where a shift and a mask are two.
    __device__ u32 byte(int at) const { return __byte_perm(words[at / 4], 0, 0x4440 + at % 4); }

  private:
    u32 words[VECTOR / 4];
};

// A block's bytes in shared memory.
class Tile {
  public:
    // Neighbouring threads fetch neighbouring vectors, so the loads are coalesced. Every thread of
    // the block must call this, as it ends in a barrier.
    __device__ void load(const uint4* input) {
        const uint4* first = input + blockIdx.x * THREADS * STRIPE_VECTORS + threadIdx.x;
        const u32 row = threadIdx.x / STRIPE_VECTORS;
        const u32 column = threadIdx.x % STRIPE_VECTORS;
        if (row == 0) {
            rows[0][column] = *first;
        }
        const uint4* own = first + STRIPE_VECTORS;
#pragma unroll
        for (u32 pass = 0; pass < STRIPE_VECTORS; pass++) {
            rows[1 + pass * ROWS_IN_A_PASS + row][column] = own[pass * THREADS];
        }
        __syncthreads();
    }

    // A vector of this thread's stripe or, if `index` is negative, of the stripe before it.
    __device__ Vector operator[](int index) const {
        const u32 at = STRIPE_VECTORS + index;
        return Vector(load_whole(rows[threadIdx.x + at / STRIPE_VECTORS][at % STRIPE_VECTORS]));
    }

  private:
    static constexpr u32 ROWS = THREADS + 1;
    static constexpr u32 ROWS_IN_A_PASS = THREADS / STRIPE_VECTORS;

    // Keeps the compilers from narrowing a load to the bytes that are used. A narrow load has bank
    // conflicts here, and NVRTC 12 can give it the wrong address.
    __device__ static uint4 load_whole(const uint4& shared) {
        uint4 bytes;
        asm volatile("ld.volatile.shared.v4.u32 {%0, %1, %2, %3}, [%4];"
                     : "=r"(bytes.x), "=r"(bytes.y), "=r"(bytes.z), "=r"(bytes.w)
                     : "l"(__cvta_generic_to_shared(&shared))
                     : "memory");
        return bytes;
    }

    // The spare vector starts each row four banks after the one before. Shared memory serves
    // vectors to eight threads at a time, and so these use each of the 32 banks once.
    uint4 rows[ROWS][STRIPE_VECTORS + 1];
};
