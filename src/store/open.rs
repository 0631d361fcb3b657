//! Makes a store, and opens one, which includes recovering it from a crash.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::commit::{Checkpoint, Log, checkpoint_row};
use super::descriptor::next_id;
use super::image::Stale;
use super::space::Space;
use super::{Error, Result, Store, StoreConfig, read, recover, settings};
use crate::base::ChunkId;
use crate::base::memory::Memory;
use crate::chunk::Device;
use crate::disk::Disk;
use crate::index::IndexKind;
use crate::meta::{self, Key, Meta, RowsExt, State, Txn};
use crate::pack::{self, PackId, Packs, Writer};
use crate::s3::{Access, Bucket};

/// How a store is used this time. None of it is kept.
#[derive(Clone, Debug)]
pub struct Options {
    pub writable: bool,
    pub memory: Memory,
    pub index: IndexKind,
    pub device: Device,
    /// A directory for the part of the index that does not fit in memory.
    pub spill: PathBuf,
    /// By default it follows from the size of the disk.
    pub pack_size: Option<u64>,
}

impl Options {
    pub fn new(writable: bool, memory: Memory) -> Options {
        let (index, device) = Default::default();
        Options {
            writable,
            memory,
            index,
            device,
            spill: std::env::temp_dir(),
            pack_size: None,
        }
    }
}

/// What a directory holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirState {
    /// Nothing, or a store whose making was cut short.
    Empty,
    Store,
    OtherFiles,
}

impl DirState {
    pub fn of(disk: &dyn Disk) -> Result<DirState> {
        let names = disk.list("")?;
        let has = |name: &str| names.iter().any(|found| found == name);
        let has_copy = || has(pack::DIRECTORY) && disk.open(settings::COPY).is_ok();
        let unfinished = [settings::UNFINISHED, pack::DIRECTORY, meta::FILE];
        let may_go = |name: &str| {
            ["lost+found", crate::disk::LOCK_FILE].contains(&name)
                || (has(settings::UNFINISHED) && unfinished.contains(&name))
        };
        Ok(if has(settings::FILE) {
            DirState::Store
        } else if names.iter().all(|name| may_go(name)) && Packs::list_in(disk)?.is_empty() {
            DirState::Empty
        } else if has_copy() {
            DirState::Store
        } else {
            DirState::OtherFiles
        })
    }

    /// Removes the files of a store that was just made and never used.
    pub fn restore(disk: &dyn Disk) {
        let _ = disk.rename(settings::FILE, settings::UNFINISHED);
        [meta::FILE, settings::COPY, settings::UNFINISHED]
            .iter()
            .for_each(|name| drop(disk.remove(name)));
    }
}

/// This row exists from the start of a repair to its end. The counts cannot be trusted meanwhile.
/// After a rebuild it holds the first chunk that is newer than the restored tree.
pub fn repair_mark() -> Key<Option<ChunkId>> {
    Key::state(State::Repair)
}

impl Store {
    /// Makes a store with the rows that `fill` writes. It becomes one in the very last step.
    pub fn create<E: From<Error>>(
        disk: &Arc<dyn Disk>,
        config: &StoreConfig,
        fill: impl FnOnce(&mut Txn) -> Result<(), E>,
    ) -> Result<(), E> {
        let meta = Store::lay_out(disk, config)?;
        meta.write(|txn| {
            let position = PackId(1).start();
            txn.put(
                &checkpoint_row(),
                &Checkpoint {
                    sequence: 0,
                    position,
                    metadata_backup_is_current: false,
                },
            );
            fill(txn)
        })?;
        meta.seal(|_| ());
        meta.save()?;
        drop(meta);
        Ok(StoreConfig::finish(&**disk)?)
    }

    fn lay_out(disk: &Arc<dyn Disk>, config: &StoreConfig) -> Result<Meta> {
        match DirState::of(&**disk)? {
            DirState::Empty => {}
            DirState::Store => return Err(Error::Exists),
            DirState::OtherFiles => return Err(Error::NotEmpty),
        }
        config.write(&**disk, settings::UNFINISHED)?;
        disk.create_dir(pack::DIRECTORY)?;
        config.write(&**disk, settings::COPY)?;
        let meta = Meta::create(disk.clone(), meta::FILE, 1 << 20)?;
        disk.sync_dir("")?;
        Ok(meta)
    }

    pub fn open(disk: Arc<dyn Disk>, options: Options) -> Result<Store> {
        let disk = Bucket::attach(
            disk,
            if options.writable {
                Access::Write
            } else {
                Access::Read
            },
        )?;
        let config = StoreConfig::read(&*disk)?;
        let is_followed = disk
            .clone()
            .bucket()
            .is_some_and(|bucket| bucket.is_followed());
        let meta = Meta::open(
            disk.clone(),
            meta::FILE,
            options.writable || is_followed,
            options.memory.database_cache(),
        )?;
        Store::assemble(disk, config, meta, options)
    }

    pub(crate) fn assemble(
        disk: Arc<dyn Disk>,
        config: StoreConfig,
        meta: Meta,
        options: Options,
    ) -> Result<Store> {
        let packs = Arc::new(Packs::new(disk.clone(), config.salt));
        let space = Space::new(disk.clone())?;
        // The log is never in a bucket, though what a dead writer uploaded there may look like it.
        let bucket = disk.clone().bucket();
        let directory = bucket.as_ref().map_or(&disk, |bucket| &bucket.directory);
        let in_directory = Packs::new(directory.clone(), config.salt);

        let checkpoint = meta.read().get(&checkpoint_row())?;
        let checkpoint = checkpoint.ok_or_else(|| Error::metadata("it has no checkpoint"))?;
        let recovered = recover::read_log(&in_directory, &checkpoint)?;
        let mut stale = if checkpoint.metadata_backup_is_current {
            Stale::default()
        } else {
            Stale::all()
        };
        stale.note(&recovered.changes);
        meta.amend(recovered.changes);
        let log = Log {
            sequence: recovered.sequence,
            checkpoint,
            is_complete: true,
            stale,
            is_copying: false,
        };

        let mut writer = None;
        if options.writable {
            // After a kill, a name or a checkpoint may be in the kernel's cache alone.
            disk.sync_dir("")?;
            let mut end = recover::trim(&**directory, &in_directory, recovered.end)?;
            let mut pack_size = options.pack_size.unwrap_or(space.pack_size());
            if let Some(bucket) = &bucket {
                end = bucket.start_writing(end.pack)?.start();
                pack_size = pack_size.min(bucket.pack_size());
            }
            writer = Some(Writer::new(packs.clone(), end, pack_size));
        }
        let next = meta.read().get(&next_id())?.unwrap_or_default();
        let next = next.max(ChunkId(recovered.newest_chunk.0.saturating_add(1)));
        Ok(Store {
            cache: read::new_cache(options.memory.chunk_cache())?,
            indexes: Default::default(),
            publishing: Mutex::new(next),
            indexed: AtomicU64::new(next.0),
            pin_counts: Default::default(),
            log: Mutex::new(log),
            appended_at_checkpoint: Default::default(),
            reclaiming: Default::default(),
            removals: Default::default(),
            meta,
            space,
            packs,
            disk,
            bucket,
            config,
            options,
            writer,
        })
    }
}
