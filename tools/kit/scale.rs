//! How much work the kit does.

use std::time::Duration;

use dedupfs::base::cores;
use dedupfs::store::Settings;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// The amounts that differ between a run on a GPU and one on the interpreter. The steps do not.
pub struct Scale {
    /// How many threads stand for all cores.
    pub cores: usize,
    /// Lengths up to this are checked on both sides of each power of two.
    pub longest_check: usize,
    /// How many times each length is checked, with other bytes at another alignment.
    pub check_rounds: usize,
    /// How long each speed is measured for.
    pub timing: Duration,
    /// The bytes that are handed to a chunker at once.
    pub buffer: usize,
    /// The bytes of a copy or a launch that is timed alone.
    pub bulk: usize,
    /// How many fingerprints a search looks through.
    pub indexed: usize,
    /// The length of the file that is stored twice.
    pub large_file: usize,
    /// The mean size of the chunks that are timed and stored.
    pub chunk_size: usize,
}

impl Scale {
    /// For a real GPU. The bulk outgrows its cache, and dwarfs the cost of a launch.
    pub fn full() -> Scale {
        Scale {
            cores: cores(),
            longest_check: 8 * MIB,
            check_rounds: 16,
            timing: Duration::from_secs(1),
            buffer: 2 * MIB,
            bulk: 256 * MIB,
            indexed: 1 << 20,
            large_file: 1024 * MIB,
            chunk_size: Settings::default().chunk_size,
        }
    }

    /// For the interpreter. Buffers and batches are just large enough to be sent to a GPU.
    pub fn small() -> Scale {
        Scale {
            cores: cores().min(2),
            longest_check: 32 * KIB,
            check_rounds: 1,
            timing: Duration::from_millis(10),
            buffer: 256 * KIB,
            bulk: 64 * KIB,
            indexed: 5000,
            large_file: 3 * MIB,
            chunk_size: 4 * KIB,
        }
    }
}
