// BLAKE3's compression function, unkeyed, and the parent nodes of its tree.
#pragma once

#include "common.cuh"

// Bytes that one compression takes, and the words that they make.
constexpr u32 BLOCK = 64;
constexpr int BLOCK_WORDS = 16;

// What a compression is told about its place in the tree.
constexpr u32 LEAF_START = 1;
constexpr u32 LEAF_END = 2;
constexpr u32 PARENT = 4;
constexpr u32 ROOT = 8;

// The hash of a leaf or of a subtree. That of the root is the fingerprint.
struct alignas(16) Node {
    u32 words[8];
};

// Index it only in unrolled loops, as a register has no address.
struct Block {
    u32 words[BLOCK_WORDS];
};

__device__ inline Node initial_node() {
    return {{0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB,
             0x5BE0CD19}};
}

__device__ inline u32 rotate_right(u32 word, u32 bits) {
    return __funnelshift_r(word, word, bits);
}

// Mixes two words of a block into one column or diagonal of the state.
__device__ inline void mix(u32& a, u32& b, u32& c, u32& d, u32 first, u32 second) {
    a += b + first;
    d = rotate_right(d ^ a, 16);
    c += d;
    b = rotate_right(b ^ c, 12);
    a += b + second;
    d = rotate_right(d ^ a, 8);
    c += d;
    b = rotate_right(b ^ c, 7);
}

// Takes the `length` bytes of `block` into `node`. `leaf` counts from the start of the chunk.
__device__ __forceinline__ Node compress(Node node, Block block, u32 leaf, u32 length, u32 flags) {
    const Node initial = initial_node();
    u32* a = node.words;
    u32* b = node.words + 4;
    u32 c[4] = {initial.words[0], initial.words[1], initial.words[2], initial.words[3]};
    u32 d[4] = {leaf, 0, length, flags};
#pragma unroll
    for (int round = 0; round < 7; round++) {
        const u32* m = block.words;
#pragma unroll
        for (int i = 0; i < 4; i++) {
            mix(a[i], b[i], c[i], d[i], m[2 * i], m[2 * i + 1]);
        }
#pragma unroll
        for (int i = 0; i < 4; i++) {
            mix(a[i], b[(i + 1) % 4], c[(i + 2) % 4], d[(i + 3) % 4], m[8 + 2 * i], m[9 + 2 * i]);
        }
        block = {{m[2], m[6], m[3], m[10], m[7], m[0], m[4], m[13], m[1], m[11], m[12], m[5], m[9],
                  m[14], m[15], m[8]}};
    }
#pragma unroll
    for (int i = 0; i < 4; i++) {
        a[i] ^= c[i];
        b[i] ^= d[i];
    }
    return node;
}

__device__ __forceinline__ Node parent(Node left, Node right, bool is_root) {
    Block block;
#pragma unroll
    for (int i = 0; i < 8; i++) {
        block.words[i] = left.words[i];
        block.words[8 + i] = right.words[i];
    }
    return compress(initial_node(), block, 0, BLOCK, is_root ? PARENT | ROOT : PARENT);
}
