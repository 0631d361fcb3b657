// The BLAKE3 hash of each chunk of a batch, whatever its offset and length.
//
// BLAKE3 is a tree over leaves of 1 KiB. The first kernel gives a thread to each leaf of the batch,
// so small chunks fill a warp as well as large ones. The second gives a block to each chunk's tree.

#include "blake3.cuh"

// src/gpu/fingerprints.rs has this number and the next two structures too.
constexpr u32 LEAF = 1024;

struct alignas(16) Chunk {
    u32 offset;
    u32 length;
    // The leaves of all chunks are numbered in a row. An empty chunk has one.
    u32 first_leaf;
    u32 leaves;
};

// Each kernel signs its part with the launch's nonce, so the host sees a stale or misplaced result.
struct alignas(16) Result {
    Node fingerprint;
    u32 leaves_nonce;
    u32 offset;
    u32 length;
    u32 root_nonce;
};

// Reads blocks from any offset with aligned loads. It reads up to 80 bytes past what it is asked.
class BlockReader {
  public:
    __device__ BlockReader(const uint4* batch, u32 offset)
        : next(batch + offset / 16 + 1), skew(offset % 16), carried(batch[offset / 16]) {}

    // The next block, with zeros after its first `length` bytes.
    __device__ __forceinline__ Block read(u32 length) {
        u32 words[BLOCK_WORDS + 4];
#pragma unroll
        for (int at = 0; at <= BLOCK_WORDS; at += 4) {
            if (at > 0) {
                carried = *next++;
            }
            words[at] = carried.x;
            words[at + 1] = carried.y;
            words[at + 2] = carried.z;
            words[at + 3] = carried.w;
        }
        skip_words<2>(words);
        skip_words<1>(words);
        Block block;
#pragma unroll
        for (int at = 0; at < BLOCK_WORDS; at++) {
            block.words[at] = __funnelshift_r(words[at], words[at + 1], 8 * (skew % 4));
        }
        if (length < BLOCK) {
            const u32 partial = (1U << 8 * (length % 4)) - 1;
#pragma unroll
            for (u32 at = 0; at < BLOCK_WORDS; at++) {
                block.words[at] &= at < length / 4 ? ~0U : at == length / 4 ? partial : 0;
            }
        }
        return block;
    }

  private:
    // Drops `COUNT` words from the front if the skew has that bit.
    template <int COUNT>
    __device__ __forceinline__ void skip_words(u32* words) const {
        const bool skips = skew & (4 * COUNT);
#pragma unroll
        for (int at = 0; at < BLOCK_WORDS + COUNT; at++) {
            const u32 kept = words[at];
            const u32 moved = words[at + COUNT];
            words[at] = skips ? moved : kept;
        }
    }

    const uint4* next;
    u32 skew;
    uint4 carried;
};

// The position of the chunk that has this leaf.
__device__ inline u32 chunk_with(u32 leaf, const Chunk* chunks, u32 count) {
    u32 low = 0;
    for (u32 high = count; high - low > 1;) {
        const u32 middle = (low + high) / 2;
        const bool is_after = chunks[middle].first_leaf > leaf;
        high = is_after ? middle : high;
        low = is_after ? low : middle;
    }
    return low;
}

KERNEL fingerprint_leaves(const Chunk* chunks, Node* leaves, Result* results, u32 nonce,
                          const uint4* batch, u32 count) {
    const u32 leaf = blockIdx.x * THREADS + threadIdx.x;
    const u32 position = chunk_with(leaf, chunks, count);
    const Chunk chunk = chunks[position];
    const u32 number = leaf - chunk.first_leaf;
    if (number >= chunk.leaves) {
        return;
    }

    BlockReader reader(batch, chunk.offset + number * LEAF);
    const u32 end_flags = chunk.leaves == 1 ? LEAF_END | ROOT : LEAF_END;
    u32 left = min(chunk.length - number * LEAF, LEAF);
    u32 flags = LEAF_START;
    Node node = initial_node();
#pragma unroll 1
    do {
        const u32 length = min(left, BLOCK);
        left -= length;
        node = compress(node, reader.read(length), number, length, flags | (left ? 0 : end_flags));
        flags = 0;
    } while (left > 0);
    leaves[leaf] = node;

    if (number == 0) {
        results[position].leaves_nonce = nonce;
        results[position].offset = chunk.offset;
        results[position].length = chunk.length;
    }
}

// A parent takes the place of its left child, and an odd node waits for a higher level. That gives
// BLAKE3's tree, in which each left subtree is as large a power of two as it can be.
KERNEL fingerprint_roots(const Chunk* chunks, Node* leaves, Result* results, u32 nonce) {
    __shared__ Node subtrees[THREADS];
    const Chunk chunk = chunks[blockIdx.x];
    Node* nodes = leaves + chunk.first_leaf;

    // Where there are more leaves than threads, each thread first joins a run of them by itself.
    const u32 levels = 32 - __clz((chunk.leaves - 1) / THREADS);
    const u32 runs = ((chunk.leaves - 1) >> levels) + 1;
    if (threadIdx.x < runs) {
        const u32 first = threadIdx.x << levels;
        const u32 end = min(first + (1U << levels), chunk.leaves);
#pragma unroll 1
        for (u32 stride = 1; first + stride < end; stride *= 2) {
#pragma unroll 1
            for (u32 at = first; at + stride < end; at += 2 * stride) {
                nodes[at] = parent(nodes[at], nodes[at + stride], false);
            }
        }
        subtrees[threadIdx.x] = nodes[first];
    }

#pragma unroll 1
    for (u32 stride = 1; stride < runs; stride *= 2) {
        __syncthreads();
        const u32 at = 2 * stride * threadIdx.x;
        if (at + stride < runs) {
            subtrees[at] = parent(subtrees[at], subtrees[at + stride], 2 * stride >= runs);
        }
    }
    if (threadIdx.x == 0) {
        results[blockIdx.x].fingerprint = subtrees[0];
        results[blockIdx.x].root_nonce = nonce;
    }
}
