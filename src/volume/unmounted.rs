//! Opens a store that has no mount, for one command.

use std::sync::Arc;

use super::Volume;
use crate::base::memory::Memory;
use crate::chunk::{Cpu, Rule};
use crate::disk::LocalDisk;
use crate::fs::Result;
use crate::store::{Options, Settings, StoreConfig};

/// The size that decides how little memory a store can do with.
pub fn largest_chunk(settings: &Settings) -> usize {
    Rule::new(settings.chunker, settings.chunk_size).map_or(0, |rule| rule.max_size())
}

/// How a command uses a store: with the default memory, and without the GPU.
pub fn options(disk: &LocalDisk, writable: bool) -> Options {
    let settings = StoreConfig::read(disk).map_or(Settings::default(), |config| config.settings);
    let memory = Memory::default_for(largest_chunk(&settings));
    Options {
        device: Cpu::widest().device(),
        ..Options::new(writable, memory)
    }
}

pub fn open(disk: Arc<LocalDisk>, writable: bool) -> Result<Volume> {
    let options = options(&disk, writable);
    Volume::open(disk, options, 0)
}

/// Opens the store, does the work, and closes it however that went.
pub fn run<T>(
    disk: Arc<LocalDisk>,
    writable: bool,
    work: impl FnOnce(&Volume) -> Result<T>,
) -> Result<T> {
    let volume = open(disk, writable)?;
    let result = work(&volume);
    volume.close()?;
    result
}
