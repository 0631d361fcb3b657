// Backward referencing: compares a batch of tags with all earlier ones, and within itself.

#include "common.cuh"

// The most tags in a batch. src/gpu/tags.rs has the same number.
constexpr u32 MAX_BATCH = 4096;

// A sorted batch in shared memory, as a binary search tree in breadth-first (Eytzinger) order: the
// children of node n are 2n and 2n + 1, and node 0 has the smallest tag. The nodes of one level are
// neighbours, so the top six levels have no bank conflicts. A sorted array would have its middle,
// its quarters and so on in one bank.
class SearchTree {
  public:
    // Every thread of the block must call this, as it ends in a barrier. `count` is not zero.
    __device__ void load(const u32* sorted, u32 count) {
        const u32 size = size_for(count);
#pragma unroll 1
        for (u32 rank = threadIdx.x; rank < size; rank += THREADS) {
            // A rank's trailing zeros are its node's height. The last tag fills the spare nodes.
            const u32 path = size + rank;
            nodes[path >> __ffs(path)] = sorted[min(rank, count - 1)];
        }
        __syncthreads();
    }

    // All threads take the same number of steps.
    __device__ bool contains(u32 tag, u32 count) const {
        const u32 size = size_for(count);
        bool found = nodes[0] == tag;
        for (u32 node = 1; node < size;) {
            const u32 other = nodes[node];
            found |= other == tag;
            node = 2 * node + (other < tag);
        }
        return found;
    }

  private:
    // The next power of two.
    __device__ static u32 size_for(u32 count) { return 1U << (32 - __clz(count - 1)); }

    u32 nodes[MAX_BATCH];
};

// Finds the positions in `earlier` that hold a tag of the sorted batch. `found[0]`, which starts as
// zero, counts them all; the first `capacity` follow it, in any order.
KERNEL find_earlier(const u32* input, u64* found, u32 count, u32 capacity, const u32* earlier,
                    u64 earlier_count) {
    __shared__ SearchTree batch;
    batch.load(input, count);

    const u64 step = u64{gridDim.x} * THREADS;
    for (u64 at = blockIdx.x * THREADS + threadIdx.x; at < earlier_count; at += step) {
        if (batch.contains(earlier[at], count)) {
            const u64 slot = atomicAdd(found, 1ULL);
            if (slot < capacity) {
                found[1 + slot] = at;
            }
        }
    }
}

// The position of the first `tag` in `tags`, which must hold one. The threads of a warp all load
// the same four tags, which shared memory broadcasts.
__device__ inline u32 position_of(u32 tag, const uint4* tags) {
    uint4 four;
    u32 index = 0;
    for (;; index++) {
        four = tags[index];
        if (four.x == tag | four.y == tag | four.z == tag | four.w == tag) {
            break;
        }
    }
    const u32 within = four.x == tag ? 0 : four.y == tag ? 1 : four.z == tag ? 2 : 3;
    return 4 * index + within;
}

// For each tag of the batch, the position of the first that equals it.
KERNEL find_first_equal(const u32* input, u64* first, u32 count) {
    __shared__ alignas(16) u32 tags[MAX_BATCH];

    // A block needs no tag after its own. The last tag fills what the batch leaves of those.
    const u32 own = blockIdx.x * THREADS + threadIdx.x;
#pragma unroll 1
    for (u32 at = threadIdx.x; at <= own; at += THREADS) {
        tags[at] = input[min(at, count - 1)];
    }
    __syncthreads();

    if (own < count) {
        first[own] = position_of(tags[own], reinterpret_cast<const uint4*>(tags));
    }
}
