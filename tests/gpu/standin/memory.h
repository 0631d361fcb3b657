// Allocations of device memory or of pinned memory. Each ends at a page that faults when touched.
#pragma once

#include <sys/mman.h>
#include <unistd.h>

#include <cstdint>
#include <map>

#include "blocks.h"

class Memory {
  public:
    uintptr_t allocate(size_t len) {
        require(len > 0, "an allocation is not empty");
        const size_t page = sysconf(_SC_PAGESIZE);
        const size_t usable = round_up(len, page);
        void* map = mmap(nullptr, usable + 2 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        require(map != MAP_FAILED, "the test has memory");
        char* first = static_cast<char*>(map) + page;
        mprotect(first, usable, PROT_READ | PROT_WRITE);
        std::memset(first, POISON, usable);
        const auto address = reinterpret_cast<uintptr_t>(first + usable - round_up(len, 8));
        allocations[address] = {len, map, usable + 2 * page, 0};
        return address;
    }

    void free(uintptr_t address) {
        const auto found = allocations.find(address);
        require(found != allocations.end(), "what is freed was allocated");
        require(found->second.users == 0, "memory is not freed under queued work");
        munmap(found->second.map, found->second.map_len);
        allocations.erase(found);
    }

    // Returns the count of queued work that uses the allocation which holds this range.
    int* users_of(uintptr_t address, size_t len, const char* rule) {
        auto found = allocations.upper_bound(address);
        require(found != allocations.begin(), rule);
        --found;
        require(address + len <= found->first + found->second.len, rule);
        return &found->second.users;
    }

    void clear() {
        for (const auto& [address, allocation] : allocations) {
            munmap(allocation.map, allocation.map_len);
        }
        allocations.clear();
    }

    size_t count() const { return allocations.size(); }

  private:
    struct Allocation {
        size_t len;
        void* map;
        size_t map_len;
        int users;
    };

    static size_t round_up(size_t len, size_t unit) { return (len + unit - 1) / unit * unit; }

    std::map<uintptr_t, Allocation> allocations;
};
