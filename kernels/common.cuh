// What all kernels share. NVRTC has no standard headers.
#pragma once

using u32 = unsigned int;
using u64 = unsigned long long;

// The size of every block. src/gpu/stream.rs launches with the same number.
constexpr u32 THREADS = 128;

#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS)
