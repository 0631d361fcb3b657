//! Opens a store in this process: for a mount, or for a command on a store that has none.

use std::sync::Arc;

use anyhow::Result;

use super::peers::Sharing;
use crate::base::memory::Memory;
use crate::base::progress::Progress;
use crate::chunk::{Cpu, Device, Rule};
use crate::control::Request;
use crate::disk::LocalDisk;
use crate::fs::{self, Fs};
use crate::index::IndexKind;
use crate::ingest;
use crate::s3::{Access, Bucket};
use crate::store::{Options, Settings, Store, StoreConfig};

/// What the flags of `mount` choose about how its store is opened.
pub struct MountChoices {
    pub access: Access,
    pub memory: Memory,
    pub index: IndexKind,
    pub device: Device,
    pub sharing: Option<Sharing>,
}

pub fn largest_chunk(settings: &Settings) -> usize {
    Rule::new(settings.chunker, settings.chunk_size).map_or(0, |rule| rule.max_size())
}

/// The file system that a mount serves.
pub fn for_mount(disk: &Arc<LocalDisk>, choices: MountChoices) -> Result<Arc<Fs>> {
    let attached = Bucket::attach(disk.clone(), choices.access)?;
    if let Some(sharing) = choices.sharing
        && let Some(bucket) = attached.clone().bucket()
    {
        sharing.start(&bucket, &StoreConfig::read(&**disk)?.salt)?;
    }
    let options = Options {
        index: choices.index,
        device: choices.device,
        spill: disk.path(""),
        ..Options::new(choices.access != Access::Read, choices.memory)
    };
    Ok(Fs::new(
        Store::open(attached, options)?,
        crate::base::cores(),
    )?)
}

/// How a command other than `mount` uses a store.
pub fn options_for(disk: &LocalDisk, writable: bool) -> Options {
    let settings = StoreConfig::read(disk).map_or(Settings::default(), |config| config.settings);
    let memory = Memory::default_for(largest_chunk(&settings));
    Options {
        device: Cpu::widest().device(),
        spill: disk.path(""),
        ..Options::new(writable, memory)
    }
}

/// The file system of a store that is not mounted.
pub fn for_command(disk: Arc<LocalDisk>, writable: bool) -> fs::Result<Arc<Fs>> {
    let options = options_for(&disk, writable);
    Fs::new(Store::open(disk, options)?, 0)
}

/// Opens a store that is not mounted, runs one request, and closes it.
pub fn run_request(
    disk: Arc<LocalDisk>,
    request: &Request,
    progress: &dyn Progress,
) -> fs::Result<serde_json::Value> {
    let fs = for_command(disk, request.changes_the_store())?;
    let result = request.run(&fs, progress);
    fs.close()?;
    result
}
