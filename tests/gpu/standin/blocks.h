// Runs CUDA C on the CPU. Each thread of a block has its own stack and runs until it reaches a
// barrier, so a missing barrier leaves shared memory unwritten and shows as a wrong result.
#pragma once

#include <ucontext.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <vector>

// Misuse ends the process. An error code would only make the product fall back to the CPU.
inline void require(bool holds, const char* rule) {
    if (!holds) {
        std::fprintf(stderr, "libcuda stand-in: broken rule: %s\n", rule);
        std::abort();
    }
}

// What uninitialised memory holds.
constexpr int POISON = 0xA5;

// The linker marks the ends of the section that holds every __shared__ variable.
extern "C" char __start_shared_memory[], __stop_shared_memory[];

#define __global__
#define __device__
#define __launch_bounds__(threads)
#define __shared__ static __attribute__((section("shared_memory")))

struct Dimension {
    unsigned x;
};
inline Dimension threadIdx, blockIdx, gridDim;

namespace blocks {

struct Thread {
    ucontext_t context;
    // The source line of the barrier at which it waits, or END.
    int waits_at;
    std::vector<char> stack = std::vector<char>(64 << 10);
};
constexpr int END = -1;

inline ucontext_t scheduler;
inline std::vector<Thread> threads;
inline const std::function<void()>* kernel;

inline void barrier(int line) {
    threads[threadIdx.x].waits_at = line;
    swapcontext(&threads[threadIdx.x].context, &scheduler);
}

// A thread's stack serves one block after another.
inline void thread_main() {
    for (;;) {
        (*kernel)();
        barrier(END);
    }
}

inline void start(Thread& thread) {
    getcontext(&thread.context);
    thread.context.uc_stack = {thread.stack.data(), 0, thread.stack.size()};
    thread.context.uc_link = nullptr;
    makecontext(&thread.context, thread_main, 0);
}

// The numbers below `count`. A GPU promises no order, for blocks or for threads.
inline std::vector<unsigned> shuffled(unsigned count) {
    static std::minstd_rand random;
    std::vector<unsigned> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    return order;
}

inline void run(const std::function<void()>& body, unsigned grid, unsigned block) {
    kernel = &body;
    gridDim.x = grid;
    threads.resize(block);
    std::for_each(threads.begin(), threads.end(), start);
    for (unsigned number : shuffled(grid)) {
        blockIdx.x = number;
        std::memset(__start_shared_memory, POISON, __stop_shared_memory - __start_shared_memory);
        do {
            for (unsigned thread : shuffled(block)) {
                threadIdx.x = thread;
                swapcontext(&scheduler, &threads[thread].context);
            }
            for (const Thread& thread : threads) {
                require(thread.waits_at == threads[0].waits_at, "all threads reach each barrier");
            }
        } while (threads[0].waits_at != END);
    }
}

}  // namespace blocks

#define __syncthreads() blocks::barrier(__LINE__)

// Only one thread runs at a time.
inline unsigned long long atomicAdd(unsigned long long* sum, unsigned long long value) {
    *sum += value;
    return *sum - value;
}
