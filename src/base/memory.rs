//! How `--memory` is shared among the buffers, caches and indexes.

use std::fs;

const MIB: usize = 1 << 20;

/// Code, stacks, request buffers and codec state.
const FIXED: usize = 24 * MIB;

/// The limit for the whole process, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Memory(usize);

impl Memory {
    /// The least that works with chunks of up to `max_chunk` bytes.
    pub fn least(max_chunk: usize) -> usize {
        (64 * MIB).max(FIXED + 80 * max_chunk).next_multiple_of(MIB)
    }

    pub fn new(bytes: usize) -> Memory {
        Memory(bytes)
    }

    /// A 64th of the machine or cgroup, raised towards 256 MiB as far as a quarter of it allows.
    pub fn default_for(max_chunk: usize) -> Memory {
        let available = available().unwrap_or(usize::MAX >> 30);
        let share = (available / 64).max((256 * MIB).min(available / 4));
        Memory(share.max(Memory::least(max_chunk)))
    }

    pub fn total(self) -> usize {
        self.0
    }

    pub fn write_buffers(self) -> usize {
        self.percent(18)
    }

    pub fn chunk_cache(self) -> usize {
        self.percent(24)
    }

    /// For changed rows. Twice this is in use while one set is saved and the next gathers.
    pub fn unsaved_rows(self) -> usize {
        self.percent(6)
    }

    pub fn database_cache(self) -> usize {
        self.percent(10)
    }

    /// For the fingerprints of recent chunks, and as much again for those near recent matches.
    pub fn fingerprint_index(self) -> usize {
        self.percent(2)
    }

    /// For the filters of the index on disk.
    pub fn index_filters(self) -> usize {
        self.percent(22)
    }

    pub fn sketch_index(self) -> usize {
        self.percent(4)
    }

    /// For zstd's tables in one thread. The optimizer borrows that from the chunk cache.
    pub fn zstd_tables(self) -> usize {
        self.percent(22).max(12 * MIB)
    }

    /// For each of the few sorts that `du` or fsck has at one time. They come on top of the shares.
    pub fn sort_buffer(self) -> usize {
        self.percent(2)
    }

    /// For the leaves of a snapshot that `backup` or `extract` reads. Their process has no mount, and
    /// this is the part of `write_buffers` that they leave.
    pub fn tree_cache(self) -> usize {
        self.percent(4)
    }

    /// The shares add up to 94%; the rest is the allocator's waste.
    fn percent(self, share: usize) -> usize {
        self.0.saturating_sub(FIXED) / 100 * share
    }
}

/// By default glibc keeps up to eight heaps for each core, and what is freed in one is of no use to
/// the others. It would also return and fault in large buffers again and again.
pub fn tune_allocator(heaps: usize) {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes only numbers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, heaps as i32);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 5 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 16 << 20);
    }
}

/// Gives the heap's free pages back, so that a large allocation does not come on top of them.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes only a number.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The machine's memory, or the tightest limit of a cgroup that this process is in.
fn available() -> Option<usize> {
    let machine = usize::try_from(nix::sys::sysinfo::sysinfo().ok()?.ram_total()).ok()?;
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.max"),
            "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let limit = |group: &std::path::Path| {
            let text = fs::read_to_string(format!("{root}{}/{file}", group.display())).ok()?;
            text.trim().parse::<usize>().ok()
        };
        std::path::Path::new(group)
            .ancestors()
            .filter_map(limit)
            .min()
    });
    limits.chain([machine]).min()
}
