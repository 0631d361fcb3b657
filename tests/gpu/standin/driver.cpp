// A stand-in for libcuda, for tests only. It runs the kernels' source on the CPU, holds back all
// work on a stream until that is waited for, and ends the process if the caller breaks a rule of
// the driver API. Its speed means nothing.
//
// The variable STANDIN, or standin_reset, takes settings such as "fail=cuLaunchKernel after=3":
//   fail=NAME   the function that fails, or "any"
//   after=N     calls of it that succeed first
//   code=N      its CUresult; from 700 on, all later calls in the context fail too
//   corrupt=1   the results of kernels are damaged
//   delay=N     milliseconds that each wait for a stream takes at least
//   devices=N, major=N, version=N   what the driver reports

#include <condition_variable>
#include <mutex>
#include <set>
#include <sstream>
#include <utility>

#include "kernels.h"

namespace {

enum Result { SUCCESS = 0, NO_DEVICE = 100, FIRST_STICKY = 700 };

struct Stream {
    std::vector<Work> queue;
};

struct Settings {
    std::string fail;
    std::map<std::string, long> numbers = {{"after", 0},   {"code", 719}, {"corrupt", 0},
                                           {"devices", 1}, {"major", 8},  {"version", 12000},
                                           {"delay", 0}};

    explicit Settings(const char* text) {
        std::istringstream words(text ? text : "");
        for (std::string key, value; std::getline(words >> std::ws, key, '=') && words >> value;) {
            if (key == "fail") {
                fail = value;
            } else {
                numbers.at(key) = std::stol(value);
            }
        }
    }
};

// One lock guards everything.
std::mutex lock;
Settings settings(std::getenv("STANDIN"));
std::map<std::string, long> counts;
int sticky_error = SUCCESS;
bool initialised = false;
int retained = 0;
std::string ptx;
Memory device, pinned;
std::set<Stream*> streams;
bool held = false;
std::condition_variable released;

// A new context has a new handle, which a thread must make current again.
uintptr_t context = 0;
thread_local uintptr_t current = 0;

enum Needs { NOTHING, INIT, CONTEXT };

int begin_call(const std::string& name, Needs needs) {
    require(needs == NOTHING || initialised, "cuInit comes first");
    require(needs != CONTEXT || (retained && current == context), "the context is current");
    counts[name]++;
    counts["any"]++;
    if ((settings.fail == name || settings.fail == "any") && settings.numbers["after"]-- == 0) {
        counts["faults"]++;
        const int code = static_cast<int>(settings.numbers["code"]);
        sticky_error = code >= FIRST_STICKY ? code : SUCCESS;
        return code;
    }
    return needs == CONTEXT ? sticky_error : SUCCESS;
}

#define CALL(needs)                                      \
    std::unique_lock guard(lock);                        \
    if (const int error = begin_call(__func__, needs)) { \
        return error;                                    \
    }

int enqueue(Stream* stream, Work work) {
    require(streams.count(stream), "work goes to a live stream, not the default one");
    for (int* users : work.users) {
        ++*users;
    }
    stream->queue.push_back(std::move(work));
    const auto is_busy = [](Stream* other) { return !other->queue.empty(); };
    const long busy = std::count_if(streams.begin(), streams.end(), is_busy);
    counts["most busy streams"] = std::max(counts["most busy streams"], busy);
    return SUCCESS;
}

int enqueue_copy(Stream* stream, uintptr_t on_device, uintptr_t on_host, size_t len, bool to_host) {
    const auto copy = [=] {
        auto* from = reinterpret_cast<char*>(to_host ? on_device : on_host);
        auto* to = reinterpret_cast<char*>(to_host ? on_host : on_device);
        std::memcpy(to, from, len);
        if (to_host && settings.numbers["corrupt"]) {
            std::transform(to, to + len, to, [](char byte) { return byte ^ 1; });
        }
    };
    counts[to_host ? "bytes to host" : "bytes to device"] += static_cast<long>(len);
    return enqueue(stream, {copy,
                            {device.users_of(on_device, len, "a copy stays in device memory"),
                             pinned.users_of(on_host, len, "a copy stays in pinned memory")}});
}

template <typename T>
int answer(T* place, T value) {
    *place = value;
    return SUCCESS;
}

int setting(const char* name) {
    return static_cast<int>(settings.numbers[name]);
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

// Takes new settings and zeroes the counts.
void standin_reset(const char* text) {
    const std::lock_guard guard(lock);
    settings = Settings(text);
    counts.clear();
    sticky_error = SUCCESS;
}

long standin_count(const char* name) {
    const std::lock_guard guard(lock);
    counts["contexts"] = retained;
    return counts[name];
}

// While held, no stream finishes.
void standin_hold(bool hold) {
    const std::lock_guard guard(lock);
    held = hold;
    released.notify_all();
}

int cuGetErrorName(int code, const char** name) {
    *name = code == 2 ? "CUDA_ERROR_OUT_OF_MEMORY" : "CUDA_ERROR_LAUNCH_FAILED";
    return SUCCESS;
}

int cuInit(unsigned flags) {
    CALL(NOTHING)
    require(flags == 0, "cuInit takes no flags");
    initialised = setting("devices") > 0;
    return initialised ? SUCCESS : NO_DEVICE;
}

int cuDriverGetVersion(int* version) {
    CALL(NOTHING)
    return answer(version, setting("version"));
}

int cuDeviceGetCount(int* count) {
    CALL(INIT)
    return answer(count, setting("devices"));
}

int cuDeviceGet(int* handle, int ordinal) {
    CALL(INIT)
    require(ordinal >= 0 && ordinal < setting("devices"), "the device exists");
    return answer(handle, ordinal);
}

int cuDeviceGetName(char* name, int room, int handle) {
    CALL(INIT)
    std::snprintf(name, room, "Stand-in %d", handle);
    return SUCCESS;
}

int cuDeviceGetAttribute(int* value, int attribute, int /*handle*/) {
    CALL(INIT)
    constexpr int MAJOR = 75, MINOR = 76;
    require(attribute == MAJOR || attribute == MINOR, "the stand-in knows the attribute");
    return answer(value, attribute == MAJOR ? setting("major") : 0);
}

int cuDevicePrimaryCtxSetFlags_v2(int /*handle*/, unsigned flags) {
    CALL(INIT)
    require(flags <= 4 && flags != 3, "at most one way of scheduling is chosen");
    return SUCCESS;
}

int cuDevicePrimaryCtxRetain(uintptr_t* handle, int /*device*/) {
    CALL(INIT)
    context += retained++ == 0;
    return answer(handle, context);
}

int cuDevicePrimaryCtxRelease_v2(int /*device*/) {
    const std::lock_guard guard(lock);
    require(retained > 0, "a context is retained before it is released");
    if (--retained == 0) {
        // The end of a context frees all that is left in it.
        counts["leaks"] +=
            static_cast<long>(!ptx.empty() + device.count() + pinned.count() + streams.size());
        for (Stream* stream : std::exchange(streams, {})) {
            delete stream;
        }
        ptx.clear();
        device.clear();
        pinned.clear();
        sticky_error = SUCCESS;
    }
    return SUCCESS;
}

int cuCtxSetCurrent(uintptr_t handle) {
    CALL(INIT)
    require(retained && handle == context, "the context is alive");
    return answer(&current, handle);
}

int cuModuleLoadData(std::string** module, const char* image) {
    CALL(CONTEXT)
    ptx = image;
    require(ptx.find(".target sm_70") != std::string::npos, "the image is PTX for sm_70");
    return answer(module, &ptx);
}

int cuModuleUnload(std::string* module) {
    CALL(CONTEXT)
    require(module == &ptx && !ptx.empty(), "the module is loaded");
    ptx.clear();
    return SUCCESS;
}

int cuModuleGetFunction(const Kernel** function, std::string* module, const char* name) {
    CALL(CONTEXT)
    require(module == &ptx && KERNELS.count(name), "the module has the kernel");
    const Kernel& kernel = KERNELS.at(name);
    require(signature_in(ptx, name) == kernel.signature, "the PTX has the source's parameters");
    return answer(function, &kernel);
}

int cuMemAlloc_v2(uintptr_t* address, size_t len) {
    CALL(CONTEXT)
    return answer(address, device.allocate(len));
}

int cuMemFree_v2(uintptr_t address) {
    CALL(CONTEXT)
    device.free(address);
    return SUCCESS;
}

int cuMemHostAlloc(uintptr_t* address, size_t len, unsigned flags) {
    CALL(CONTEXT)
    require(flags == 0, "pinned memory is not write-combined");
    return answer(address, pinned.allocate(len));
}

int cuMemFreeHost(uintptr_t address) {
    CALL(CONTEXT)
    pinned.free(address);
    return SUCCESS;
}

int cuStreamCreate(Stream** stream, unsigned flags) {
    CALL(CONTEXT)
    require(flags == 1, "streams do not wait for the default stream");
    return answer(stream, *streams.insert(new Stream).first);
}

int cuStreamDestroy_v2(Stream* stream) {
    CALL(CONTEXT)
    require(streams.erase(stream) && stream->queue.empty(), "a stream is idle when destroyed");
    delete stream;
    return SUCCESS;
}

int cuStreamSynchronize(Stream* stream) {
    CALL(CONTEXT)
    require(streams.count(stream), "the stream is alive");
    released.wait(guard, [] { return !held; });
    usleep(1000 * setting("delay"));
    for (const Work& work : std::exchange(stream->queue, {})) {
        work.run();
        for (int* users : work.users) {
            --*users;
        }
    }
    return SUCCESS;
}

int cuMemcpyHtoDAsync_v2(uintptr_t to, uintptr_t from, size_t len, Stream* stream) {
    CALL(CONTEXT)
    return enqueue_copy(stream, to, from, len, false);
}

int cuMemcpyDtoHAsync_v2(uintptr_t to, uintptr_t from, size_t len, Stream* stream) {
    CALL(CONTEXT)
    return enqueue_copy(stream, from, to, len, true);
}

int cuLaunchKernel(const Kernel* kernel, unsigned grid, unsigned grid_y, unsigned grid_z,
                   unsigned block, unsigned block_y, unsigned block_z, unsigned dynamic_shared,
                   Stream* stream, void** arguments, void** extra) {
    CALL(CONTEXT)
    require(grid >= 1 && grid < 1U << 31, "the grid has from 1 to 2^31 - 1 blocks");
    require(block == THREADS, "a block has the threads that the kernels were compiled for");
    require(grid_y == 1 && grid_z == 1 && block_y == 1 && block_z == 1, "there is one dimension");
    require(dynamic_shared == 0 && extra == nullptr, "shared memory is static");
    Work work = kernel->bind(arguments, device);
    work.run = [body = work.run, grid, block] { blocks::run(body, grid, block); };
    return enqueue(stream, work);
}

}  // extern "C"
#pragma GCC visibility pop
