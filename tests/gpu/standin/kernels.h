// The product's own kernels, compiled for the CPU and called as cuLaunchKernel calls them.
#pragma once

#include <string>
#include <tuple>
#include <type_traits>

#include "memory.h"
// This needs the definitions above.
#include "all.cu"

// Queued work, and the use counts of the allocations that it needs.
struct Work {
    std::function<void()> run;
    std::vector<int*> users;
};

struct Kernel {
    // The parameters as the PTX must declare them, such as "u64 u32 ".
    std::string signature;
    // Copies the arguments, as the caller may change them once the launch has returned.
    std::function<Work(void** arguments, Memory& device)> bind;
};

template <typename Parameter>
Parameter take_argument(void**& arguments, Memory& device, Work& work) {
    Parameter value;
    std::memcpy(&value, *arguments++, sizeof value);
    if constexpr (std::is_pointer_v<Parameter>) {
        const auto address = reinterpret_cast<uintptr_t>(value);
        work.users.push_back(device.users_of(address, 1, "a kernel's pointers are device memory"));
    }
    return value;
}

template <typename... Parameters>
Kernel describe(void (*function)(Parameters...)) {
    const auto bind = [function](void** arguments, Memory& device) {
        Work work;
        const std::tuple<Parameters...> values{
            take_argument<Parameters>(arguments, device, work)...};
        work.run = [function, values] { std::apply(function, values); };
        return work;
    };
    return {(("u" + std::to_string(8 * sizeof(Parameters)) + " ") + ...), bind};
}

inline const std::map<std::string, Kernel> KERNELS = {
    {"find_earlier", describe(find_earlier)}, {"find_first_equal", describe(find_first_equal)},
    {"mark_mincdc", describe(mark_mincdc)},   {"mark_modk", describe(mark_modk)},
    {"mark_rabin", describe(mark_rabin)},     {"mark_seqcdc", describe(mark_seqcdc)},
};

// The parameters of a kernel in PTX, in the form of `Kernel::signature`; empty if it is not there.
inline std::string signature_in(const std::string& ptx, const std::string& name) {
    const std::string mark = ".param .";
    const size_t entry = ptx.find(".entry " + name + "(");
    const size_t end = ptx.find(')', entry);
    std::string signature;
    for (size_t at = ptx.find(mark, entry); at < end; at = ptx.find(mark, at + 1)) {
        signature += ptx.substr(at + mark.size(), sizeof "u64");
    }
    return signature;
}
