//! Makes a new database from the packs, for a store whose own is ruined or gone.
//!
//! The result has a descriptor for every sound record and the best tree to be had, but no counts.
//! It bears the repair mark, so nothing uses it until `fsck --repair` has counted.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::commit::{Checkpoint, checkpoint_row};
use super::descriptor::{Descriptor, descriptors, next_id};
use super::image::TreeImage;
use super::{Error, Kind, Options, Result, Store, StoreConfig, recover, repair_mark};
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::disk::{Disk, if_present};
use crate::index::Sketch;
use crate::meta::{self, Key, Meta, Rows, RowsExt, Table};
use crate::pack::codec;
use crate::pack::record::{ChunkHead, Head};
use crate::pack::{self, PackId, Packs};

/// The old database is kept under this name, in case someone can still get more out of it.
pub const SET_ASIDE: &str = "meta.redb.damaged";

/// A bucket's rows are fetched into this file, which loses its name at once.
const FETCHED: &str = "meta.redb.fetched";

/// Where the tree came from.
#[derive(Debug)]
pub enum Source {
    /// The old database, whose tree was sound, though it may be older than the packs.
    Database,
    /// The last state that was published in the bucket.
    Bucket,
    /// The second copy, made at `time` in seconds since 1970.
    MetadataBackup {
        time: u64,
        lost_pages: u64,
    },
    Nowhere,
}

/// The new database has its name for good once the store has been opened for writing.
pub fn rebuild(disk: &Arc<dyn Disk>, options: &Options, progress: &dyn Progress) -> Result<Source> {
    let config = StoreConfig::read(&**disk)?;
    let meta = Meta::create(disk.clone(), meta::REBUILT, options.memory.database_cache())?;
    let packs = Packs::new(disk.clone(), config.salt);
    // After a kill, what the new database describes may be in the kernel's cache alone.
    disk.sync_dir(pack::DIRECTORY)?;
    let roots = describe_records(&packs, &meta, options, progress)?;
    let store = Store::assemble(
        disk.clone(),
        config,
        meta,
        Options {
            writable: false,
            ..options.clone()
        },
    )?;
    let old = [published_rows(&store)?, whole_database(&store)]
        .into_iter()
        .flatten();
    let (source, first_newer) = restore_tree(&store, &roots, old.max_by_key(|old| old.sequence))?;
    store.meta.write(|txn| {
        txn.put(&repair_mark(), &Some(first_newer));
        Ok::<_, Error>(())
    })?;
    save(&store.meta)?;
    drop(store);
    disk.sync_dir("")?;
    if_present(disk.rename(meta::FILE, SET_ASIDE))?;
    disk.rename(meta::REBUILT, meta::FILE)?;
    Ok(source)
}

/// Ends a rebuild that stopped between its two renames. Starting anew would lose what it took from
/// the old database.
pub fn resume(disk: &Arc<dyn Disk>, options: &Options) -> Result<()> {
    let is_complete = || {
        Meta::open(
            disk.clone(),
            meta::REBUILT,
            false,
            options.memory.database_cache(),
        )
        .is_ok_and(|meta| matches!(meta.read().get(&repair_mark()), Ok(Some(_))))
    };
    if if_present(disk.open(meta::FILE))?.is_none() && is_complete() {
        disk.rename(meta::REBUILT, meta::FILE)?;
    }
    Ok(())
}

fn save(meta: &Meta) -> Result<()> {
    meta.seal(|_| ());
    meta.save()
}

fn save_if_due(meta: &Meta, options: &Options) -> Result<()> {
    if meta.unsaved() > options.memory.unsaved_rows() {
        save(meta)
    } else {
        Ok(())
    }
}

/// Returns the roots of tree images, and whether each is known to have been synced. Of several
/// records with one id, the last is the true one.
fn describe_records(
    packs: &Packs,
    meta: &Meta,
    options: &Options,
    progress: &dyn Progress,
) -> Result<BTreeMap<ChunkId, bool>> {
    let all = packs.list()?;
    progress.begin("reading the packs", all.len() as u64);
    let (mut roots, mut newest, mut last_commit) = (Vec::new(), ChunkId(0), 0);
    let mut synced = PackId(0).start();
    for &pack in &all {
        packs.file(pack)?.sync()?;
        for found in packs.scan(pack.start())?.records() {
            let (place, record) = found?;
            match &record.head {
                &Head::LogRecord { sequence, durable } => {
                    (last_commit, synced) = (last_commit.max(sequence), synced.max(durable));
                }
                Head::Chunk(head) => {
                    newest = newest.max(head.id);
                    roots.extend((head.kind == Kind::Root).then_some((head.id, place.end())));
                    let sketch = sketch_of(head, record.payload());
                    meta.write(|txn| {
                        let old = txn.get(&descriptors().at(head.id.0))?;
                        txn.replace_descriptor(
                            head.id,
                            old.as_ref(),
                            Some(&Descriptor {
                                sketch,
                                ..Descriptor::new(head, place)
                            }),
                        )
                    })?;
                    save_if_due(meta, options)?;
                }
            }
        }
        progress.advance(1)?;
    }
    let position = all.last().map_or(PackId(1), |last| last.next()).start();
    meta.write(|txn| {
        let sequence = last_commit + 1;
        txn.put(
            &checkpoint_row(),
            &Checkpoint {
                sequence,
                position,
                metadata_backup_is_current: false,
            },
        );
        txn.put(&next_id(), &ChunkId(newest.0 + 1));
        Ok::<_, Error>(())
    })?;
    // Of a root that was moved, the first record counts.
    Ok(roots
        .into_iter()
        .rev()
        .map(|(root, end)| (root, end <= synced))
        .collect())
}

fn sketch_of(head: &ChunkHead, payload: &[u8]) -> Option<Sketch> {
    let decode = || codec::decode(head.codec, payload, &[], head.size as usize);
    Sketch::of(&(head.kind == Kind::Plain).then(decode)??)
}

/// Rows that hold a whole tree.
struct OldRows {
    meta: Meta,
    /// Their last commit.
    sequence: u64,
    source: Source,
}

/// A bucket that is away is an error, since an older tree would be published over its own.
fn published_rows(store: &Store) -> Result<Option<OldRows>> {
    let Some(bucket) = store.bucket() else {
        return Ok(None);
    };
    let meta = Meta::create(
        store.disk.clone(),
        FETCHED,
        store.options.memory.database_cache(),
    )?;
    store.disk.remove(FETCHED)?;
    let checkpoint = match bucket.fetch_rows(&meta) {
        Ok(true) => meta.committed().get(&checkpoint_row())?,
        Ok(false)
        | Err(Error::Bucket(crate::s3::Error::Damaged(_) | crate::s3::Error::Missing(_))) => None,
        Err(error) => return Err(error),
    };
    Ok(checkpoint.map(|it| OldRows {
        meta,
        sequence: it.sequence,
        source: Source::Bucket,
    }))
}

/// The old database, if all of its tree can be read.
fn whole_database(store: &Store) -> Option<OldRows> {
    let old = Meta::open(
        store.disk.clone(),
        meta::FILE,
        false,
        store.options.memory.database_cache(),
    )
    .ok()?;
    let checkpoint = old.committed().get(&checkpoint_row()).ok()??;
    let mut sequence = checkpoint.sequence;
    if let Ok(logged) = recover::read_log(&store.packs, &checkpoint) {
        old.amend(logged.changes);
        sequence = logged.sequence;
    }
    old.committed()
        .scan_all(&Key::<()>::new(Table::Tree), |_, _| Ok(true))
        .ok()?;
    Some(OldRows {
        meta: old,
        sequence,
        source: Source::Database,
    })
}

/// Also returns the first chunk that is newer than the tree.
fn restore_tree(
    store: &Store,
    roots: &BTreeMap<ChunkId, bool>,
    old: Option<OldRows>,
) -> Result<(Source, ChunkId)> {
    let mut copy_row = |key: &[u8], value: &[u8]| {
        store.meta.write(|txn| {
            txn.set_raw(key, Some(value));
            Ok::<_, Error>(())
        })?;
        save_if_due(&store.meta, &store.options).map(|()| true)
    };
    // A copy that a power cut tore gives way to the one before it.
    let newest = roots.iter().rev().find_map(|(&root, &was_synced)| {
        let is_whole = |frozen: &TreeImage| matches!(frozen.salvage(&mut |_, _| Ok(true)), Ok(0));
        TreeImage::open(store, root)
            .ok()
            .filter(|frozen| was_synced || is_whole(frozen))
    });
    let newest_commit = newest.as_ref().map_or(0, TreeImage::sequence);
    if let Some(old) = old.filter(|old| old.sequence >= newest_commit) {
        let (moment, tree) = (old.meta.committed(), Key::<()>::new(Table::Tree));
        moment.scan_raw(tree.raw()..&tree.end(), &mut copy_row)?;
        let first_newer = moment.get(&next_id()).ok().flatten().unwrap_or_default();
        return Ok((old.source, first_newer));
    }
    Ok(match newest {
        Some(frozen) => {
            let lost_pages = frozen.salvage(&mut copy_row)?;
            let first_newer = if lost_pages == 0 {
                frozen.first_newer()
            } else {
                ChunkId(0)
            };
            (
                Source::MetadataBackup {
                    time: frozen.time(),
                    lost_pages,
                },
                first_newer,
            )
        }
        None => (Source::Nowhere, ChunkId(0)),
    })
}
