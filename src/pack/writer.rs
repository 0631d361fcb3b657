//! Appends records to the open pack, and makes them durable.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::record::{self, Head, Payload};
use super::{DIRECTORY, Location, PackId, Packs, Position};
use crate::disk::DiskFile;
use crate::store::{Error, Result};

/// Write-out starts whenever this much has gathered, so that a sync finds little left to do.
const WRITE_OUT: u64 = 4 << 20;

pub struct Writer {
    packs: Arc<Packs>,
    /// A pack that has reached this size takes no more chunks.
    limit: u64,
    tail: Mutex<Tail>,
    appended: AtomicU64,
    failed: AtomicBool,
}

struct Tail {
    end: Position,
    /// The open pack, once it exists.
    file: Option<Arc<dyn DiskFile>>,
    /// Packs to sync before the next commit is written: full ones, and any that was cut back.
    unsynced: Vec<Arc<dyn DiskFile>>,
    has_unsynced_names: bool,
    durable: Position,
    written_out: u64,
    buffer: Vec<u8>,
}

impl Writer {
    /// All before `end` is durable, and nothing follows it.
    pub fn new(packs: Arc<Packs>, end: Position, limit: u64) -> Writer {
        let tail = Tail {
            end,
            file: None,
            unsynced: Vec::new(),
            has_unsynced_names: false,
            durable: end,
            written_out: end.offset,
            buffer: Vec::new(),
        };
        let (appended, failed) = Default::default();
        Writer {
            packs,
            limit,
            tail: Mutex::new(tail),
            appended,
            failed,
        }
    }

    pub fn end(&self) -> Position {
        self.tail.lock().end
    }

    /// Bytes appended since the store was opened.
    pub fn appended(&self) -> u64 {
        self.appended.load(Ordering::SeqCst)
    }

    /// From now on nothing is written. After a failed sync the kernel may have dropped the bytes
    /// and would report success the next time.
    pub fn fail(&self, why: impl std::fmt::Display) -> Error {
        if !self.failed.swap(true, Ordering::SeqCst) {
            tracing::error!("the store takes no more changes, because saving failed: {why}");
        }
        Error::Failed
    }

    pub fn check(&self) -> Result<()> {
        if self.failed.load(Ordering::SeqCst) {
            Err(Error::Failed)
        } else {
            Ok(())
        }
    }

    /// Appends all of the records or none.
    pub fn append(&self, records: &[(Head, Payload)]) -> Result<Vec<Location>> {
        let mut tail = self.tail.lock();
        let places = self.write(&mut tail, records)?;
        let (from, len) = (tail.written_out, tail.end.offset - tail.written_out);
        let is_full = tail.end.offset >= self.limit;
        let write_out = tail.file.clone().filter(|_| is_full || len >= WRITE_OUT);
        if is_full {
            tail.close();
        } else if write_out.is_some() {
            tail.written_out = tail.end.offset;
        }
        drop(tail);
        if let Some(file) = write_out {
            file.start_sync(from, len);
        }
        Ok(places)
    }

    /// Closes the open pack, if it is still `pack`, so that it can be reclaimed.
    pub fn close(&self, pack: PackId) {
        let mut tail = self.tail.lock();
        if tail.end.pack == pack && tail.end.offset > 0 {
            tail.close();
        }
    }

    /// Appends a commit. Earlier packs are synced first, so only the commit's own can be torn.
    pub fn append_log_record(&self, sequence: u64, rows: &[u8]) -> Result<()> {
        let payload = Payload::new(rows);
        let mut tail = self.tail.lock();
        while !tail.unsynced.is_empty() {
            let files = std::mem::take(&mut tail.unsynced);
            MutexGuard::unlocked(&mut tail, || self.sync_files(files))?;
        }
        if tail.durable.pack < tail.end.pack {
            self.sync_names(std::mem::take(&mut tail.has_unsynced_names))?;
            tail.durable = tail.end.pack.start();
        }
        let head = Head::LogRecord {
            sequence,
            durable: tail.durable,
        };
        self.write(&mut tail, &[(head, payload)])?;
        if tail.end.offset >= self.limit {
            tail.close();
        }
        Ok(())
    }

    /// Makes all that was appended durable, and says where it ends. Only one thread at a time
    /// calls this or [`Self::append_log_record`].
    #[track_caller]
    pub fn sync(&self) -> Result<Position> {
        self.check()?;
        let mut tail = self.tail.lock();
        let mut files = std::mem::take(&mut tail.unsynced);
        files.extend(tail.file.clone().filter(|_| tail.durable < tail.end));
        let (end, has_names) = (tail.end, std::mem::take(&mut tail.has_unsynced_names));
        drop(tail);
        self.sync_files(files)?;
        self.sync_names(has_names)?;
        self.tail.lock().durable = end;
        Ok(end)
    }

    #[track_caller]
    fn sync_files(&self, files: Vec<Arc<dyn DiskFile>>) -> Result<()> {
        for file in files {
            file.sync().map_err(|error| self.fail(error))?;
        }
        Ok(())
    }

    #[track_caller]
    fn sync_names(&self, needed: bool) -> Result<()> {
        if needed {
            self.packs
                .disk
                .sync_dir(DIRECTORY)
                .map_err(|error| self.fail(error))?;
        }
        Ok(())
    }

    fn write(&self, tail: &mut Tail, records: &[(Head, Payload)]) -> Result<Vec<Location>> {
        self.check()?;
        let file = self.open_pack(tail)?;
        tail.buffer.clear();
        let mut places = Vec::with_capacity(records.len());
        for (head, payload) in records {
            let start = tail.buffer.len();
            let at = Position {
                offset: tail.end.offset + start as u64,
                ..tail.end
            };
            record::write(&mut tail.buffer, self.packs.context(at), head, *payload);
            places.push(Location {
                at,
                len: (tail.buffer.len() - start) as u32,
            });
        }
        if let Err(error) = file.write_at(&tail.buffer, tail.end.offset) {
            file.resize(tail.end.offset)
                .map_err(|error| self.fail(error))?;
            // After a power cut, what was cut off could pass for the records that replace it.
            if !tail
                .unsynced
                .iter()
                .any(|listed| Arc::ptr_eq(listed, &file))
            {
                tail.unsynced.push(file);
            }
            return Err(error.into());
        }
        tail.end.offset += tail.buffer.len() as u64;
        self.appended
            .fetch_add(tail.buffer.len() as u64, Ordering::SeqCst);
        Ok(places)
    }

    fn open_pack(&self, tail: &mut Tail) -> io::Result<Arc<dyn DiskFile>> {
        let file = match &tail.file {
            Some(file) => file.clone(),
            None if tail.end.offset > 0 => self.packs.file(tail.end.pack)?,
            None => {
                tail.has_unsynced_names = true;
                self.packs.disk.create(&tail.end.pack.file())?
            }
        };
        Ok(tail.file.insert(file).clone())
    }
}

impl Tail {
    fn close(&mut self) {
        self.unsynced.extend(self.file.take());
        self.end = self.end.pack.next().start();
        self.written_out = 0;
    }
}
