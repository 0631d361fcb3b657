//! `--memory`, for the commands that hold a store for long.

use anyhow::Result;

use super::error::wrong_call;
use crate::base::memory::Memory;
use crate::base::text;
use crate::store::Settings;
use crate::volume::unmounted;

/// The limit on a command's memory.
#[derive(clap::Args, Clone, Copy, Default, PartialEq, Eq)]
pub struct MemoryFlag {
    /// The most memory to use, but for a bucket's transfers and the backref index [default: a 64th
    /// of the machine's, and at least 256M if it can]
    #[arg(long, value_name = "SIZE", value_parser = text::parse_size)]
    memory: Option<u64>,
}

impl MemoryFlag {
    pub fn for_store(self, settings: &Settings) -> Result<Memory> {
        let largest = unmounted::largest_chunk(settings);
        let least = Memory::least(largest) as u64;
        match self.memory {
            None => Ok(Memory::default_for(largest)),
            Some(bytes) if bytes >= least => Ok(Memory::new(bytes.min(1 << 46) as usize)),
            Some(bytes) => {
                let [bytes, least] = [bytes, least].map(text::exact_size);
                Err(wrong_call(format!(
                    "--memory {bytes} is too little for this store; give it at least {least}"
                )))
            }
        }
    }
}
