//! Reads the heads of a pack's records, and skips their payloads where that is safe.
//!
//! A record's checksum covers its payload too. The head of a group has one of its own. Any other is
//! taken on trust only if it is of file data and its id follows that of the record before it. Either
//! way another record must start where it ends. All others are read whole, as is the rest of a pack
//! after any damage. Where a pack has parity, its checksums cover the heads too: a wrong one would
//! make a chunk unreadable that the parity can heal.

use std::io;
use std::sync::Arc;

use super::healer::{Healed, Healer};
use super::id::{Location, PackId, Position};
use super::parity::Index;
use super::reader::Packs;
use super::record::{self, FRAME, Head};
use super::scan::Found;
use crate::base::ChunkId;
use crate::disk::{self, DiskFile};

/// Holds the frame and the head of any chunk of file data.
const LONGEST_HEAD: u64 = 128;
/// Holds the head of a group of chunks of the usual size.
const GROUP_HEAD: u32 = 4096;
/// After a record shorter than this, a block is read, since it will hold many heads.
const SHORT_RECORD: u32 = 2048;
const BLOCK: u64 = 32 << 10;
/// An id follows another if it is higher by no more than this.
const LONGEST_STEP: u64 = 4096;

/// Visits the records in order, while `visit` says true. Returns false if some of the pack is known
/// to be damaged or could not be read.
pub fn visit_heads(
    packs: &Packs,
    healer: &Healer,
    pack: PackId,
    mut visit: impl FnMut(Location, Head) -> bool,
) -> io::Result<bool> {
    if packs.is_encrypted() {
        // A head cannot be opened without its payload.
        return visit_records(packs, healer, pack.start(), visit);
    }
    let mut reader = HeadReader::new(packs, pack, healer.index_of(pack)?)?;
    let mut at = pack.start();
    while at.offset < reader.size {
        let Some((location, head)) = unless_damaged(reader.head_at(at))?.flatten() else {
            return visit_records(packs, healer, at, visit);
        };
        at = location.end();
        if !visit(location, head) {
            break;
        }
    }
    Ok(true)
}

/// The same from `from` on, and with each record read and verified.
pub fn visit_records(
    packs: &Packs,
    healer: &Healer,
    mut from: Position,
    mut visit: impl FnMut(Location, Head) -> bool,
) -> io::Result<bool> {
    let mut is_whole = true;
    let mut may_heal = true;
    let mut scan = packs.scan(from)?;
    while let Some(found) = scan.next() {
        let Some(Found::Record(location, record)) = unless_damaged(found)? else {
            if std::mem::take(&mut may_heal) && healer.heal(from.pack)? != Healed::Nothing {
                scan = packs.scan(from)?;
            } else {
                is_whole = false;
            }
            continue;
        };
        from = location.end();
        if !visit(location, record.head) {
            break;
        }
    }
    Ok(is_whole)
}

/// Whether the record there can be read, and passes its checksum.
pub fn is_sound(healer: &Healer, location: Location) -> io::Result<bool> {
    Ok(unless_damaged(healer.read(location))?.flatten().is_some())
}

/// A pack may also end before what its parity or a descriptor says.
fn unless_damaged<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        result => disk::unless_bad_sector(result),
    }
}

struct HeadReader<'a> {
    packs: &'a Packs,
    file: Arc<dyn DiskFile>,
    size: u64,
    parity: Option<Index>,
    buffer: Vec<u8>,
    buffer_offset: u64,
    /// Of the record before.
    last_id: Option<ChunkId>,
}

impl<'a> HeadReader<'a> {
    fn new(packs: &'a Packs, pack: PackId, parity: Option<Index>) -> io::Result<HeadReader<'a>> {
        let file = packs.file(pack)?;
        Ok(HeadReader {
            packs,
            size: file.size()?,
            file,
            parity,
            buffer: Vec::new(),
            buffer_offset: 0,
            last_id: None,
        })
    }

    /// `None` if no record is there, or a damaged one.
    fn head_at(&mut self, at: Position) -> io::Result<Option<(Location, Head)>> {
        let Some(len) = self.length_at(at.offset, LONGEST_HEAD)? else {
            return Ok(None);
        };
        let location = Location { at, len };
        let mut head = self.unverified_head(location)?;
        let is_trusted = head.as_ref().is_some_and(|head| self.is_plausible(head));
        if !is_trusted || !self.ends_well(location)? {
            head = self.packs.read(location)?.map(|record| record.head);
        }
        self.last_id = head
            .as_ref()
            .and_then(|head| Some(head.chunks().last()?.id));
        Ok(head.map(|head| (location, head)))
    }

    /// The head of a group is longer than most, and is read again with more.
    fn unverified_head(&mut self, location: Location) -> io::Result<Option<Head>> {
        let offset = location.at.offset;
        if let Ok(head) = postcard::from_bytes(&self.bytes(offset, LONGEST_HEAD)?[FRAME..]) {
            return Ok(Some(head));
        }
        let mut bytes = vec![0; location.len.min(GROUP_HEAD) as usize];
        self.file.read_at(&mut bytes, offset)?;
        Ok(postcard::from_bytes(&bytes[FRAME..]).ok())
    }

    fn is_plausible(&self, head: &Head) -> bool {
        let (head, last) = match (head, self.last_id) {
            (Head::Group(group), _) => return group.is_sound(),
            (Head::Chunk(head), Some(last)) => (head, last),
            _ => return false,
        };
        head.kind.is_data()
            && (1..=LONGEST_STEP).contains(&head.id.0.saturating_sub(last.0))
            && head.uses.iter().all(|&base| base < head.id)
    }

    /// False for the last record, which is the one that a crash is likely to tear.
    fn ends_well(&mut self, location: Location) -> io::Result<bool> {
        let ahead = if location.len < SHORT_RECORD {
            BLOCK
        } else {
            LONGEST_HEAD
        };
        Ok(self.length_at(location.end().offset, ahead)?.is_some())
    }

    /// The length of what may be a record that lies within the pack.
    fn length_at(&mut self, offset: u64, ahead: u64) -> io::Result<Option<u32>> {
        let left = self.size - offset;
        let len = self
            .bytes(offset, ahead)?
            .first_chunk()
            .and_then(record::length);
        Ok(len.filter(|&len| len as u64 <= left).map(|len| len as u32))
    }

    /// At least as much as a head takes, or the rest of the pack. A read takes `ahead` bytes.
    fn bytes(&mut self, offset: u64, ahead: u64) -> io::Result<&[u8]> {
        let end = (offset + LONGEST_HEAD).min(self.size);
        if end > self.buffer_offset + self.buffer.len() as u64 || offset < self.buffer_offset {
            let mut buffer = std::mem::take(&mut self.buffer);
            buffer.resize(ahead.min(self.size - offset) as usize, 0);
            match &self.parity {
                Some(index) => index.read_checked(&*self.file, &mut buffer, offset)?,
                None => self.file.read_at(&mut buffer, offset)?,
            }
            self.buffer = buffer;
            self.buffer_offset = offset;
        }
        Ok(&self.buffer[(offset - self.buffer_offset) as usize..])
    }
}
