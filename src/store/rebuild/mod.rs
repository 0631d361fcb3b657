//! Makes a new database from the packs, for a store whose own is ruined or gone.
//!
//! If the old one has only some bad pages, just the packs that those described are read.
//! The result has a descriptor for every chunk and the best tree to be had, but no counts.
//! It bears the repair mark, so nothing uses it until `fsck --repair` has counted.

mod old_rows;
mod salvage;
mod tree;
mod tree_gaps;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, mpsc};
use std::thread;

use super::backlog;
use super::config::StoreConfig;
use super::config_file::ConfigFile;
use super::counts::Counts;
use super::descriptor::{Descriptor, damaged_chunks, descriptors, next_id};
use super::health::{Health, health};
use super::journal::recovery::{self, sequence_row};
use super::options::{Backend, Options};
use crate::base::progress::Progress;
use crate::base::{ChunkId, Error, Result, cores};
use crate::disk::if_present;
use crate::index::runs::Runs;
use crate::meta::{self, ALL, Key, Meta, RowsExt, State, Table, take_number};
use crate::pack::catalog::{self, PackEntry};
use crate::pack::record::{Head, Kind, MAGIC};
use crate::pack::{Healer, Location, PackId, Packs, Position, heads};
use old_rows::OldRows;
pub use old_rows::Source;
use salvage::{Gaps, Remains, scan_around};

/// The heads that the reader of a pack may be ahead by.
const HEADS_AHEAD: usize = 2048;
const MOST_VERDICTS: usize = 1024;

/// This row exists from the start of a repair to its end. The counts cannot be trusted meanwhile.
/// After a rebuild it holds the first chunk that is newer than the restored tree.
pub fn repair_mark() -> Key<Option<ChunkId>> {
    Key::state(State::Repair)
}

/// The new database has its name for good once the store has been opened for writing.
pub fn rebuild(backend: &Backend, options: &Options, progress: &dyn Progress) -> Result<Source> {
    let disk = &backend.disk;
    let config = ConfigFile::open(disk.clone())?;
    let cache = options.memory.database_cache();
    let (packs, healer) = backend.open_packs(&config.get(), true);
    healer.restore_lost_ends()?;
    let mut rebuild = Rebuild {
        backend,
        options,
        config: config.get(),
        meta: Arc::new(Meta::create(disk.clone(), meta::REBUILT, cache)?),
        packs,
        healer,
        roots: BTreeMap::new(),
        next_id: ChunkId(1),
        sequence: 0,
        synced: None,
    };
    let local = OldRows::of_database(backend, options, &rebuild.config);
    let remains = local
        .as_ref()
        .map(|old| rebuild.salvage_descriptors(old))
        .transpose()?
        .flatten();
    let old = [
        OldRows::of_replica(backend, options, &rebuild.config)?,
        local,
    ]
    .into_iter()
    .flatten();
    let old = old.max_by_key(|old| old.sequence);
    let health = old
        .as_ref()
        .and_then(|old| old.meta.read().get(&health()).ok()?);
    if let Some(old) = &old {
        rebuild.keep_known_damage(old)?;
    }
    rebuild.sequence = recovery::salvage_log(backend, &rebuild.config.salt)?;
    rebuild.describe_packs(remains.as_ref(), progress)?;
    rebuild.refuse_foreign_packs()?;
    rebuild.break_circles()?;
    let (source, first_newer) = rebuild.restore_tree(old)?;
    rebuild.drop_torn_chunks(first_newer)?;
    config.update(|config| config.has_log = true)?;
    rebuild.finish(first_newer, health)?;

    Runs::remove_all(&**disk)?;
    disk.sync_dir("")?;
    meta::set_aside(&**disk)?;
    disk.rename(meta::REBUILT, meta::FILE)?;
    recovery::renew_unreadable_files(&**disk, &config.salt())?;
    Ok(source)
}

/// Ends a rebuild that stopped between its two renames. Starting anew would lose what it took from
/// the old database.
pub fn resume(backend: &Backend, options: &Options) -> Result<()> {
    let disk = &backend.disk;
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

struct Rebuild<'a> {
    backend: &'a Backend,
    options: &'a Options,
    config: StoreConfig,
    meta: Arc<Meta>,
    packs: Arc<Packs>,
    healer: Arc<Healer>,
    /// The roots of the metadata backup, each with the end of its first record.
    roots: BTreeMap<ChunkId, Position>,
    next_id: ChunkId,
    /// The highest number of any commit that has been seen.
    sequence: u64,
    /// Where a log in the packs says that they had been synced.
    synced: Option<Position>,
}

/// Whether some records are sound, so that a group is not read again for each of its members.
type Verdicts = HashMap<Position, bool>;

impl Rebuild<'_> {
    fn save_if_due(&self) -> Result<()> {
        if self.meta.unsaved_bytes() > self.options.memory.unsaved_rows() {
            self.meta.save_all()
        } else {
            Ok(())
        }
    }

    /// Reads as many packs at a time as there are cores, and takes in what they hold in order.
    fn describe_packs(&mut self, remains: Option<&Remains>, progress: &dyn Progress) -> Result<()> {
        let packs = self.packs.clone();
        let packs = &*packs;
        let healer = &*self.healer.clone();
        let mut all = Vec::new();
        for pack in packs.list()? {
            match remains {
                Some(remains) if remains.complete_packs.contains(&pack) => {
                    self.describe_pack(pack, true)?
                }
                _ => all.push(pack),
            }
            self.save_if_due()?;
        }
        progress.begin("reading the packs", all.len() as u64);
        // After a kill, what the new database describes may be in the kernel's cache alone.
        packs.storage.sync_names(&all)?;
        for batch in all.chunks(cores()) {
            for &pack in batch {
                packs.file(pack)?.sync()?;
            }
            thread::scope(|scope| {
                let start_reading = |&pack: &PackId| {
                    let (sender, heads) = mpsc::sync_channel(HEADS_AHEAD);
                    let send = move |location, head| sender.send((location, head)).is_ok();
                    (
                        pack,
                        heads,
                        scope.spawn(move || heads::visit_heads(packs, healer, pack, send)),
                    )
                };
                let readers: Vec<_> = batch.iter().map(start_reading).collect();
                for (pack, heads, reader) in readers {
                    for (location, head) in heads {
                        self.describe_record(location, head, remains)?;
                    }
                    let is_whole = reader.join().map_err(|_| Error::Bug)??;
                    self.describe_pack(pack, is_whole)?;
                    progress.advance(1)?;
                }
                Ok::<_, Error>(())
            })?;
        }
        Ok(())
    }

    /// An encrypted store whose settings were replaced by plain ones must not become an empty plain one.
    fn refuse_foreign_packs(&self) -> Result<()> {
        if self.next_id > ChunkId(1) || self.packs.is_encrypted() {
            return Ok(());
        }
        for pack in self.packs.list()? {
            let mut start = [0; MAGIC.len()];
            if self.packs.file(pack)?.read_at(&mut start, 0).is_ok()
                && ![MAGIC, [0; _]].contains(&start)
            {
                self.backend.disk.remove(meta::REBUILT)?;
                return Err(Error::Refused("its packs are not those of a plain store; if it was encrypted, put its keys back with `dedupfs key import`".into()));
            }
        }
        Ok(())
    }

    fn describe_record(
        &mut self,
        location: Location,
        head: Head,
        remains: Option<&Remains>,
    ) -> Result<()> {
        if let Head::LogRecord { sequence, durable } = head {
            self.sequence = self.sequence.max(sequence);
            self.synced = self.synced.max(Some(durable));
        }
        let mut verdicts = HashMap::new();
        for (id, descriptor) in Descriptor::of_record(&head, location) {
            if remains.is_none_or(|remains| remains.lacks(id)) {
                self.describe_chunk(id, &descriptor, &mut verdicts)?;
            }
        }
        Ok(())
    }

    fn describe_pack(&self, pack: PackId, is_whole: bool) -> Result<()> {
        if !is_whole {
            self.quarantine(pack)?;
        }
        let entry = PackEntry {
            size: self.packs.file(pack)?.size()?,
            is_open: false,
        };
        self.meta
            .write(|txn| catalog::set_entry(txn, pack, Some(entry)))
    }

    fn quarantine(&self, pack: PackId) -> Result<()> {
        self.meta.write(|txn| {
            txn.put(&catalog::quarantined_packs().at(pack.0), &());
            Ok(())
        })
    }

    /// Reads a record of which only the head may have been read so far, unless it has a verdict.
    fn verify(&self, location: Location, verdicts: &mut Verdicts) -> Result<bool> {
        if let Some(&is_sound) = verdicts.get(&location.at) {
            return Ok(is_sound);
        }
        let is_sound = heads::is_sound(&self.healer, location)?;
        if verdicts.len() == MOST_VERDICTS {
            verdicts.clear();
        }
        verdicts.insert(location.at, is_sound);
        if !is_sound {
            self.quarantine(location.at.pack)?;
        }
        Ok(is_sound)
    }

    /// What is newer than the tree may never have been synced, and so is verified.
    fn drop_torn_chunks(&self, first_newer: ChunkId) -> Result<()> {
        let rows = self.meta.read();
        let verdicts = &mut Verdicts::new();
        rows.scan(&descriptors(), first_newer.0..ALL.end, |id, chunk| {
            if !self.verify(chunk.location, verdicts)? {
                self.meta
                    .write(|txn| txn.replace_descriptor(ChunkId(id), Some(&chunk), None))?;
                self.save_if_due()?;
            }
            Ok(true)
        })
    }

    /// Old records of two chunks may each be a delta against the other. Neither decodes, and each would
    /// keep the other for good.
    fn break_circles(&self) -> Result<()> {
        self.meta.read().scan(&descriptors(), ALL, |id, chunk| {
            let id = ChunkId(id);
            // Each circle has a delta against a later chunk, and few others have.
            if chunk.bases().iter().any(|&base| base > id)
                && chunk.all_bases(&self.meta.read())?.contains_key(&id)
            {
                self.meta
                    .write(|txn| txn.replace_descriptor(id, Some(&chunk), None))?;
                self.save_if_due()?;
            }
            Ok(true)
        })
    }

    /// Of several records with one id, the last that is sound is the true one.
    fn describe_chunk(
        &mut self,
        id: ChunkId,
        new: &Descriptor,
        verdicts: &mut Verdicts,
    ) -> Result<()> {
        let old = self.meta.read().get(&descriptors().at(id.0))?;
        if old.is_some() && !self.verify(new.location, verdicts)? {
            return Ok(());
        }
        if let Some(old) = &old
            && old.fingerprint != new.fingerprint
            && self.verify(old.location, verdicts)?
        {
            // The id was given again, by a writer that had never seen the first chunk. So the trees
            // that are newer than that chunk are abandoned ones, and would get another file's bytes.
            self.roots.split_off(&id);
        }
        if new.kind == Kind::Root {
            self.roots.entry(id).or_insert(new.location.end());
        }
        self.next_id = self.next_id.max(ChunkId(id.0.saturating_add(1)));
        self.meta
            .write(|txn| txn.replace_descriptor(id, old.as_ref(), Some(new)))?;
        self.save_if_due()
    }

    /// Copies the descriptors that lie outside the bad pages. `None` if the old database is not to
    /// be trusted so far.
    fn salvage_descriptors(&mut self, old: &OldRows) -> Result<Option<Remains>> {
        let rows = old.meta.read();
        let Some(mut remains) =
            Remains::of(&rows, &old.gaps).filter(|_| old.is_current && !self.config.has_bucket)
        else {
            return Ok(None);
        };
        let mut live = HashMap::<PackId, u64>::new();
        scan_around(
            &rows,
            Table::Chunks,
            &mut Gaps::default(),
            &mut |key, value| {
                let id = take_number(&mut &key[1..])
                    .ok_or_else(|| Error::metadata("a key is malformed"))?;
                let (id, chunk): (_, Descriptor) = (ChunkId(id), meta::decode(value)?);
                *live.entry(chunk.location.at.pack).or_default() += chunk.stored();
                if chunk.kind == Kind::Root {
                    self.roots.insert(id, chunk.location.end());
                }
                self.meta
                    .write(|txn| txn.replace_descriptor(id, None, Some(&chunk.uncounted())))?;
                self.save_if_due().map(|()| true)
            },
        )?;
        remains.find_complete_packs(&rows, &live, &self.packs.list()?);
        self.next_id = remains.next_id;
        Ok(Some(remains))
    }

    /// Only a read of all data would find it again.
    fn keep_known_damage(&self, old: &OldRows) -> Result<()> {
        let damaged = old
            .meta
            .read()
            .first_numbers(&damaged_chunks(), ALL, usize::MAX);
        self.meta.write(|txn| {
            for &id in damaged.iter().flatten() {
                txn.put(&damaged_chunks().at(id), &());
            }
            Ok(())
        })
    }

    fn finish(self, first_newer: ChunkId, old: Option<Health>) -> Result<()> {
        let new = Health {
            has_bad_metadata: false,
            ..Health::after(old, self.healer.take_incidents())
        };
        self.meta.write(|txn| {
            txn.put(&health(), &new);
            txn.put(&sequence_row(), &(self.sequence + 1));
            txn.put(&next_id(), &self.next_id.max(first_newer));
            txn.update(&catalog::totals(), |_| ())?;
            backlog::record_everything(txn);
            txn.put(&repair_mark(), &Some(first_newer));
            Ok::<_, Error>(())
        })?;
        self.meta.save_all()
    }
}
