//! The write-ahead log: the commits since the last checkpoint, in two files that take turns.
//!
//! A checkpoint sends later commits to the other file, so they need not wait for it. Once it is
//! durable, it empties the file that it has made needless.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::{Error, Result};
use crate::crypto::{Cipher, Place, frame};
use crate::disk::{Disk, DiskFile, if_present, unless_bad_sector};
use crate::meta::encode;
use crate::pack::{PackId, Tail};

pub const FILES: [&str; 2] = ["log.0", "log.1"];
const MAGIC: [u8; 4] = *b"\xddLog";
/// The magic, the checksum and the length of the body.
const FRAME: usize = 16;
const SECTOR: usize = 4096;
/// A sync takes longer when a file has grown. So a log that short records have made this long is
/// filled with zeros ahead of them.
const PADDED_FROM: u64 = 64 << 10;
const PADDING: usize = 256 << 10;

/// What a log file holds.
#[derive(Serialize, Deserialize)]
pub enum LogRecord {
    Commit(LoggedCommit),
    /// The database has had this commit. One that lacks it has fallen back in time.
    Checkpoint {
        sequence: u64,
    },
}

/// The changed rows of a commit, and the pack bytes that they need.
#[derive(Serialize, Deserialize)]
pub struct LoggedCommit {
    pub sequence: u64,
    #[serde(with = "serde_bytes")]
    pub rows: Vec<u8>,
    pub tails: Vec<Tail>,
    /// The packs that are durable as they are, whatever tails earlier commits have of them.
    pub finished: Vec<PackId>,
}

impl LogRecord {
    pub fn sequence(&self) -> u64 {
        match self {
            LogRecord::Commit(LoggedCommit { sequence, .. })
            | LogRecord::Checkpoint { sequence } => *sequence,
        }
    }
}

/// One of the two files.
pub struct LogFile {
    file: Arc<dyn DiskFile>,
    number: usize,
    salt: [u8; 16],
    cipher: Option<Arc<Cipher>>,
    /// Of its last sound record.
    pub end: u64,
    /// Of the zeros that have been written ahead.
    padding_end: u64,
}

/// Makes both files empty. Their names are durable once their directory has been synced.
pub fn create(disk: &dyn Disk) -> io::Result<()> {
    FILES
        .iter()
        .try_for_each(|name| disk.create(name).map(|file| file.overwrite_in_place()))
}

impl LogFile {
    /// Also returns its sound records. What lies between them was torn, or has rotted.
    pub fn open(
        disk: &dyn Disk,
        salt: &[u8; 16],
        number: usize,
    ) -> Result<(LogFile, Vec<LogRecord>)> {
        let name = FILES[number];
        let file = if_present(disk.open(name))?;
        let file = file.ok_or_else(|| Error::metadata(format!("{name} is missing")))?;
        let mut bytes = vec![0; file.size()? as usize];
        file.read_at(&mut bytes, 0)?;
        Ok(LogFile::holding(&bytes, file, disk, salt, number))
    }

    /// The sound records of a file that may be missing, or have bad sectors.
    pub fn salvage(disk: &dyn Disk, salt: &[u8; 16], number: usize) -> Result<Vec<LogRecord>> {
        let Some(file) = unless_bad_sector(if_present(disk.open(FILES[number])))?.flatten() else {
            return Ok(Vec::new());
        };
        let mut bytes = vec![0; file.size()? as usize];
        for (offset, sector) in (0..).step_by(SECTOR).zip(bytes.chunks_mut(SECTOR)) {
            unless_bad_sector(file.read_at(sector, offset))?;
        }
        Ok(LogFile::holding(&bytes, file, disk, salt, number).1)
    }

    fn holding(
        bytes: &[u8],
        file: Arc<dyn DiskFile>,
        disk: &dyn Disk,
        salt: &[u8; 16],
        number: usize,
    ) -> (LogFile, Vec<LogRecord>) {
        let mut log = LogFile {
            file,
            number,
            salt: *salt,
            cipher: disk.cipher(),
            end: 0,
            padding_end: 0,
        };
        let mut records = Vec::new();
        let mut from = 0;
        while let Some(found) = log.find_start(&bytes[from..]) {
            from += found;
            let Some((record, len)) = log.parse(&bytes[from..], from as u64) else {
                from += 1;
                continue;
            };
            records.push(record);
            from += len;
            log.end = from as u64;
        }
        (log, records)
    }

    /// The first place in `bytes` where a record may start.
    fn find_start(&self, bytes: &[u8]) -> Option<usize> {
        let Some(cipher) = &self.cipher else {
            return memchr::memmem::find(bytes, &MAGIC);
        };
        (0..bytes.len()).find(|&at| {
            frame::lengths(cipher, &bytes[at..], (bytes.len() - at) as u64)
                .next()
                .is_some()
        })
    }

    fn place(&self, offset: u64) -> Place {
        Place::Log {
            file: self.number as u64,
            offset,
        }
    }

    fn parse(&self, bytes: &[u8], offset: u64) -> Option<(LogRecord, usize)> {
        if let Some(cipher) = &self.cipher {
            return frame::lengths(cipher, bytes, bytes.len() as u64).find_map(|len| {
                let mut sealed = bytes[..len].to_vec();
                let body = frame::open(cipher, self.place(offset), &mut sealed)?;
                Some((postcard::from_bytes(&sealed[body]).ok()?, len))
            });
        }
        let (frame, rest) = bytes.split_first_chunk::<FRAME>()?;
        let len = usize::try_from(u64::from_le_bytes(*frame.last_chunk()?)).ok()?;
        let body = rest
            .get(..len)
            .filter(|body| self.checksum(body, offset) == frame[4..8])?;
        Some((postcard::from_bytes(body).ok()?, FRAME + len))
    }

    /// It covers the record's place, so that no user's data in a tail passes for a record.
    fn checksum(&self, body: &[u8], offset: u64) -> [u8; 4] {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&self.salt);
        crc.update(&[self.number as u8]);
        crc.update(&offset.to_le_bytes());
        crc.update(body);
        crc.finalize().to_le_bytes()
    }

    fn framed(&self, body: &[u8]) -> Vec<u8> {
        let Some(cipher) = &self.cipher else {
            let length = (body.len() as u64).to_le_bytes();
            return [&MAGIC[..], &self.checksum(body, self.end), &length, body].concat();
        };
        let mut sealed = Vec::new();
        frame::write(cipher, self.place(self.end), &[body], &mut sealed);
        sealed
    }

    /// After a failure, the next record takes this one's place.
    pub fn append(&mut self, record: &LogRecord) -> io::Result<()> {
        let bytes = self.framed(&encode(record));
        if let Err(error) = self.file.write_at(&bytes, self.end) {
            // On a full disk, the database needs the space that a part of the record has taken.
            let _ = self.file.resize(self.end);
            return Err(error);
        }
        let is_short = bytes.len() < PADDING / 8;
        self.end += bytes.len() as u64;
        if is_short && self.end >= self.padding_end.max(PADDED_FROM) {
            self.pad();
        }
        Ok(())
    }

    /// A failure costs only speed.
    fn pad(&mut self) {
        self.padding_end = self.end + PADDING as u64;
        if self.file.write_at(&vec![0; PADDING], self.end).is_err() {
            let _ = self.file.resize(self.end);
        }
    }

    #[track_caller]
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    /// Drops its commits, which the database has up to `sequence`. If that fails or is lost, they
    /// are known by their numbers and passed over.
    pub fn reset(&mut self, sequence: u64) {
        let _ = self.file.resize(0);
        self.file.overwrite_in_place();
        self.end = 0;
        self.padding_end = 0;
        let _ = self.append(&LogRecord::Checkpoint { sequence });
    }
}
