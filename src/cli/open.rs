//! Opens a store in this process: for a mount, or for a command on a store that has none.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::peers::Sharing;
use crate::base::cores;
use crate::base::memory::Memory;
use crate::base::progress::Progress;
use crate::chunk::{Cpu, Device, Rule};
use crate::control::Request;
use crate::disk::LocalDisk;
use crate::fs;
use crate::index::IndexKind;
use crate::store::{Options, Settings, StoreConfig};
use crate::volume::{Access, Attached, Volume};

const OPTIMIZE_AFTER: Duration = Duration::from_secs(60);

/// What the flags of `mount` choose about how its store is opened.
pub struct MountChoices {
    pub access: Access,
    pub memory: Memory,
    pub index: IndexKind,
    pub device: Device,
    pub optimizes_when_idle: bool,
    pub sharing: Option<Sharing>,
}

pub fn largest_chunk(settings: &Settings) -> usize {
    Rule::new(settings.chunker, settings.chunk_size).map_or(0, |rule| rule.max_size())
}

/// The file system that a mount serves.
pub fn for_mount(disk: &Arc<LocalDisk>, choices: MountChoices) -> Result<Arc<Volume>> {
    let attached = Attached::new(disk.clone(), choices.access)?;
    if let Some(sharing) = choices.sharing
        && let Some(bucket) = &attached.bucket
    {
        sharing.start(bucket, &StoreConfig::read(&**disk)?.salt)?;
    }
    let options = Options {
        index: choices.index,
        device: choices.device,
        optimize_after: choices.optimizes_when_idle.then_some(OPTIMIZE_AFTER),
        ..Options::new(choices.access != Access::Read, choices.memory)
    };
    Ok(Arc::new(Volume::on(attached, options, cores())?))
}

/// How a command other than `mount` uses a store.
pub fn options_for(disk: &LocalDisk, writable: bool) -> Options {
    let settings = StoreConfig::read(disk).map_or(Settings::default(), |config| config.settings);
    let memory = Memory::default_for(largest_chunk(&settings));
    Options {
        device: Cpu::widest().device(),
        ..Options::new(writable, memory)
    }
}

/// The file system of a store that is not mounted.
pub fn for_command(disk: Arc<LocalDisk>, writable: bool) -> fs::Result<Volume> {
    let options = options_for(&disk, writable);
    Volume::open(disk, options, 0)
}

/// Opens a store that is not mounted, runs one request, and closes it.
pub fn run_request(
    disk: Arc<LocalDisk>,
    request: &Request,
    progress: &dyn Progress,
) -> fs::Result<serde_json::Value> {
    let volume = for_command(disk, request.changes_the_store())?;
    let result = request.run(&volume, progress);
    // No mount will come to give the space back.
    let frees_space = matches!(request, Request::DeleteSnapshots(_)) && result.is_ok();
    let freed = if frees_space {
        volume.reclaim(progress)
    } else {
        Ok(())
    };
    volume.close()?;
    freed?;
    result
}
