//! Replays the log, and clears away what a crash has left unfinished.

use super::log::{self, LogFile, LogRecord, LoggedCommit};
use super::migrate::PackLog;
use crate::base::{Error, Result};
use crate::disk::{Disk, if_present, is_bad_sector};
use crate::meta::{Changes, Key, Meta, RowsExt, State};
use crate::pack::catalog::{self, PackEntry};
use crate::pack::{PackId, PackStorage, Packs, Position, Tail};
use crate::store::config_file::ConfigFile;
use crate::store::options::Backend;
use crate::store::space::Space;

/// The number of the last commit. A store whose log is in its packs has no such row.
pub fn sequence_row() -> Key<u64> {
    Key::state(State::Journal)
}

/// A store's log after it has been replayed into the rows.
pub enum Recovered {
    Files(LogFiles),
    InPacks(PackLog),
}

/// The two log files, as recovery has found them.
pub struct LogFiles {
    pub sequence: u64,
    /// The one with the last commit.
    pub active: LogFile,
    pub other: LogFile,
    /// Whether each of them has commits that the database lacks.
    pub is_needed: [bool; 2],
    tails: Vec<Tail>,
}

/// Adds the commits of the log to the rows, in memory.
pub fn replay(backend: &Backend, meta: &Meta, salt: [u8; 16]) -> Result<Recovered> {
    let rows = meta.read();
    if let Some(sequence) = rows.get(&sequence_row())? {
        return Ok(Recovered::Files(replay_files(
            &*backend.disk,
            meta,
            &salt,
            sequence,
        )?));
    }
    Ok(Recovered::InPacks(PackLog::replay(backend, meta, salt)?))
}

fn replay_files(disk: &dyn Disk, meta: &Meta, salt: &[u8; 16], saved: u64) -> Result<LogFiles> {
    let mut files = [LogFile::open(disk, salt, 0)?, LogFile::open(disk, salt, 1)?];
    // A save that has failed for want of space can reach the disk later. Its commit's number has
    // then gone to a log record with more in it, so that one is replayed too.
    let is_needed = |record: &LogRecord| match record {
        LogRecord::Commit(commit) => commit.sequence >= saved,
        LogRecord::Checkpoint { sequence } => *sequence > saved,
    };
    for (_, records) in &mut files {
        records.retain(is_needed);
    }
    files.sort_by_key(|(_, records)| records.last().map(LogRecord::sequence));
    let [(other, earlier), (active, later)] = files;
    let is_needed = [!later.is_empty(), !earlier.is_empty()];

    let mut log = LogFiles {
        sequence: saved,
        active,
        other,
        is_needed,
        tails: Vec::new(),
    };
    let mut changes = Changes::default();
    // Each commit was synced before the next was written, so only the last can be missing.
    for record in earlier.into_iter().chain(later) {
        match record {
            LogRecord::Commit(commit) if commit.sequence <= log.sequence + 1 => {
                changes.absorb(Changes::from_bytes(&commit.rows)?);
                log.sequence = commit.sequence;
                add_tails(&mut log.tails, commit);
            }
            _ => return Err(Error::metadata("the log shows commits that it lacks")),
        }
    }
    meta.replay(changes);
    Ok(log)
}

fn add_tails(tails: &mut Vec<Tail>, commit: LoggedCommit) {
    if !commit.finished.is_empty() {
        tails.retain(|tail| !commit.finished.contains(&tail.at.pack));
    }
    tails.extend(commit.tails);
}

/// Writes bytes that only the log may have into their packs.
fn write_tails(packs: &dyn PackStorage, tails: &[Tail]) -> Result<()> {
    for Tail { at, bytes } in tails {
        if let Some(file) = if_present(packs.open(at.pack))? {
            file.write_at(bytes, at.offset)?;
        }
    }
    Ok(())
}

/// Whatever can be read of both files, in order.
fn salvage_records(disk: &dyn Disk, salt: &[u8; 16]) -> Result<Vec<LogRecord>> {
    let mut records = LogFile::salvage(disk, salt, 0)?;
    records.extend(LogFile::salvage(disk, salt, 1)?);
    records.sort_by_key(LogRecord::sequence);
    Ok(records)
}

/// For a rebuild: adds the commits of a damaged log to the rows, up to the first that is lost. The
/// later ones may build on that one.
pub fn replay_sound_commits(disk: &dyn Disk, meta: &Meta, salt: &[u8; 16]) -> Result<()> {
    let Some(mut last) = meta.read().get(&sequence_row())? else {
        return Ok(());
    };
    let mut changes = Changes::default();
    for record in salvage_records(disk, salt)? {
        if let LogRecord::Commit(commit) = record
            && (last..=last + 1).contains(&commit.sequence)
        {
            changes.absorb(Changes::from_bytes(&commit.rows)?);
            last = commit.sequence;
        }
    }
    meta.replay(changes);
    Ok(())
}

/// For the end of a rebuild: replaces each file of the log that is missing or cannot be read.
pub fn renew_unreadable_files(disk: &dyn Disk, salt: &[u8; 16]) -> Result<()> {
    for (number, name) in log::FILES.iter().enumerate() {
        match LogFile::open(disk, salt, number) {
            Ok(_) => {}
            Err(Error::Io(error)) if !is_bad_sector(&error) => return Err(error.into()),
            Err(_) => {
                // With an empty log, the old database would pass for sound.
                disk.sync_dir("")?;
                disk.create(name)?.overwrite_in_place();
            }
        }
    }
    Ok(())
}

/// For a rebuild: completes the packs from whatever can be read of the log. Returns the highest
/// number of a commit in it.
pub fn salvage_log(backend: &Backend, salt: &[u8; 16]) -> Result<u64> {
    let records = salvage_records(&*backend.disk, salt)?;
    let last = records.last().map_or(0, LogRecord::sequence);
    let mut tails = Vec::new();
    for record in records {
        if let LogRecord::Commit(commit) = record {
            add_tails(&mut tails, commit);
        }
    }
    write_tails(&*backend.local_packs, &tails)?;
    Ok(last)
}

impl Recovered {
    pub fn sequence(&self) -> u64 {
        match self {
            Recovered::Files(log) => log.sequence,
            Recovered::InPacks(log) => log.sequence,
        }
    }

    /// No pack from this one on has been committed.
    pub fn next_pack(&self, meta: &Meta) -> Result<PackId> {
        Ok(match self {
            Recovered::Files(_) => {
                meta.read()
                    .get(&catalog::totals())?
                    .unwrap_or_default()
                    .next_pack
            }
            Recovered::InPacks(log) => log.end.pack,
        })
    }

    /// Lets a store that changes nothing read all that was committed.
    pub fn prepare_reading(&self, packs: &Packs) -> Result<()> {
        if let Recovered::Files(log) = self {
            for Tail { at, bytes } in &log.tails {
                if_present(packs.complete_in_memory(*at, bytes))?;
            }
        }
        Ok(())
    }

    /// Leaves the store's files as the last commit describes them, and durable: after a kill they
    /// may be in the kernel's cache alone. All packs are closed by the next commit.
    pub fn prepare_writing(
        self,
        backend: &Backend,
        meta: &Meta,
        config: &ConfigFile,
        space: &Space,
    ) -> Result<LogFiles> {
        backend.disk.sync_dir("")?;
        let log = match self {
            Recovered::Files(log) => log,
            Recovered::InPacks(log) => {
                return space
                    .reserve_file
                    .all_backing(|| upgrade(backend, meta, config, &log));
            }
        };
        log.active.sync()?;
        space
            .reserve_file
            .all_backing(|| write_tails(&*backend.local_packs, &log.tails))?;
        let rows = meta.read();
        let mut open = Vec::new();
        for pack in catalog::list_open(&rows)? {
            let size = rows
                .get(&catalog::entries().at(pack.0))?
                .map(|entry| entry.size);
            open.extend(size.map(|size| (pack, size)));
        }
        let next_pack = rows.get(&catalog::totals())?.map(|totals| totals.next_pack);
        let next_pack = next_pack.ok_or_else(|| Error::metadata("it has no totals of packs"))?;
        trim(&*backend.local_packs, &open, next_pack)?;
        meta.write(|txn| {
            for &(pack, size) in &open {
                catalog::set_entry(
                    txn,
                    pack,
                    Some(PackEntry {
                        size,
                        is_open: false,
                    }),
                )?;
            }
            Ok::<_, Error>(())
        })?;
        Ok(log)
    }
}

/// Removes the records that no commit describes, because their ids will be used again.
fn trim(packs: &dyn PackStorage, open: &[(PackId, u64)], next_pack: PackId) -> Result<()> {
    for &(pack, size) in open {
        if let Some(file) = if_present(packs.open(pack))? {
            if file.size()? > size {
                file.resize(size)?;
            }
            file.sync()?;
        }
    }
    let uncommitted = packs.list(next_pack)?;
    for &pack in &uncommitted {
        packs.remove(pack)?;
    }
    Ok(packs.sync_names(&uncommitted)?)
}

/// Gives a store that has its log in its packs the files for one.
fn upgrade(backend: &Backend, meta: &Meta, config: &ConfigFile, old: &PackLog) -> Result<LogFiles> {
    old.require_space(backend)?;
    let Position { pack, offset } = old.end;
    trim(&*backend.local_packs, &[(pack, offset)], pack.next())?;
    let sequence = old.convert(backend, meta, config)?;
    meta.write(|txn| {
        txn.put(&sequence_row(), &sequence);
        Ok::<_, Error>(())
    })?;
    meta.save_all()?;
    replay_files(&*backend.disk, meta, &config.get().salt, sequence)
}
