// Backward referencing: compares a batch of tags with all earlier ones, and within itself.

#include "common.cuh"

// The most tags in a batch. src/gpu/tags.rs has the same number.
constexpr u32 MAX_BATCH = 4096;

// A batch in shared memory.
struct Batch {
    u32 tags[MAX_BATCH];

    // Every thread of the block must call this, as it ends in a barrier.
    __device__ void load(const u32* input, u32 count) {
        for (u32 at = threadIdx.x; at < count; at += THREADS) {
            tags[at] = input[at];
        }
        __syncthreads();
    }

    // The batch must be sorted, and not empty. All threads take the same number of steps.
    __device__ bool contains(u32 tag, u32 count) const {
        u32 first = 0;
        for (; count > 1; count -= count / 2) {
            first += tags[first + count / 2] <= tag ? count / 2 : 0;
        }
        return tags[first] == tag;
    }
};

// Finds the places in `earlier` that hold a tag of the sorted batch. `found[0]`, which starts as
// zero, counts them all; the first `room` follow it, in any order.
KERNEL find_earlier(const u32* input, u64* found, u32 count, u32 room, const u32* earlier,
                    u64 earlier_count) {
    __shared__ Batch batch;
    batch.load(input, count);

    const u64 step = u64{gridDim.x} * THREADS;
    for (u64 place = blockIdx.x * THREADS + threadIdx.x; place < earlier_count; place += step) {
        if (batch.contains(earlier[place], count)) {
            const u64 slot = atomicAdd(found, 1ULL);
            if (slot < room) {
                found[1 + slot] = place;
            }
        }
    }
}

// For each tag of the batch, the position of the first that equals it.
KERNEL find_first_equal(const u32* input, u64* first, u32 count) {
    __shared__ Batch batch;
    batch.load(input, count);

    const u32 own = blockIdx.x * THREADS + threadIdx.x;
    if (own < count) {
        u32 other = 0;
        while (batch.tags[other] != batch.tags[own]) {
            other++;
        }
        first[own] = other;
    }
}
