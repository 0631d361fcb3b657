// SeqCDC: the bytes that end a run, and those that oppose the direction. Where a scan skips
// depends on where its chunk began, so the host works that out from these two bitmaps.

#include "tile.cuh"

// A word of each bitmap.
struct alignas(16) Marks {
    u64 run_ends;
    u64 opposing;
};

// Follows runs of `length` bytes that increase after each is XORed with `flip`.
struct RunScanner {
    u32 length;
    u32 flip;
    u32 previous = 0xFF;
    u32 run = 0;

    // Takes the next bytes, and returns their marks in the low bits.
    __device__ Marks scan(const Vector& vector) {
        u32 run_ends = 0;
        u32 opposing = 0;
#pragma unroll
        for (int at = 0; at < VECTOR; at++) {
            const u32 byte = vector.byte(at) ^ flip;
            run = byte > previous ? run + 1 : 1;
            run_ends |= u32{run >= length} << at;
            opposing |= u32{byte < previous} << at;
            previous = byte;
        }
        return {run_ends, opposing};
    }
};

// A block's marks in shared memory. Those of a stripe are too wide for one store, and two stores
// from each thread would not be coalesced.
class BlockMarks {
  public:
    static constexpr u32 WORDS = STRIPE / 64;

    __device__ void set(u32 word, Marks marks) { rows[word][threadIdx.x] = marks; }

    // Every thread of the block must call this, as it begins with a barrier.
    __device__ void store(Marks* output) const {
        __syncthreads();
        Marks* first = output + blockIdx.x * THREADS * WORDS;
#pragma unroll
        for (u32 start = 0; start < THREADS * WORDS; start += THREADS) {
            const u32 at = start + threadIdx.x;
            first[at] = rows[at % WORDS][at / WORDS];
        }
    }

  private:
    // The spare entries start the second row 16 banks after the first.
    Marks rows[WORDS][THREADS + 4];
};

// Writes the marks of each 64 bytes. `flip` is 0 for increasing runs, and 0xFF for decreasing ones.
KERNEL mark_seqcdc(const uint4* input, Marks* marks, u32 length, u32 flip) {
    __shared__ Tile tile;
    __shared__ BlockMarks block_marks;
    tile.load(input);

    // A run that ends in this stripe may begin in the one before.
    RunScanner scanner{length, flip};
    const int lead = (length + VECTOR - 1) / VECTOR;
#pragma unroll 1
    for (int index = -lead; index < 0; index++) {
        scanner.scan(tile[index]);
    }

#pragma unroll 1
    for (u32 word = 0; word < BlockMarks::WORDS; word++) {
        Marks whole{};
#pragma unroll 1
        for (int index = 0; index < WORD_VECTORS; index++) {
            const Marks part = scanner.scan(tile[word * WORD_VECTORS + index]);
            whole.run_ends |= part.run_ends << index * VECTOR;
            whole.opposing |= part.opposing << index * VECTOR;
        }
        block_marks.set(word, whole);
    }
    block_marks.store(marks);
}
