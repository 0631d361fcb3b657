//! One run: an immutable file of tags and chunk ids, sorted by tag, with a Bloom filter.
//!
//! The file is blocks of 4 KiB, each with a checksum: a header, the filter, and the entries. Tags
//! are spread evenly, so a tag's filter block and entry block follow from its value.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::disk::DiskFile;

pub const BLOCK: usize = crate::disk::sealed_blocks::BLOCK;
const CHECKSUM: usize = 4;
const TAG_BITS: u32 = 40;
const ENTRY: usize = 10;
/// A block of entries starts with their number.
const CAPACITY: usize = (BLOCK - CHECKSUM - 2) / ENTRY;
/// Blocks are planned this full, so that few entries overflow into the next.
const PLANNED: u64 = 370;
/// An entry sets six bits in one line of 64 bytes. At ten bits an entry, 1% of misses pass.
const LINES: u64 = 63;
const ENTRIES_PER_FILTER_BLOCK: u64 = LINES * 512 / 10;
/// Of the entries with one tag, only the newest are kept.
const MOST_PER_TAG: usize = 4;
/// Blocks written at once.
const BURST: usize = 64;

/// Forty bits of a hash, and a chunk that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub tag: u64,
    pub id: ChunkId,
}

impl Entry {
    pub fn new(hash: u64, id: ChunkId) -> Entry {
        Entry {
            tag: tag_of(hash),
            id,
        }
    }
}

pub fn tag_of(hash: u64) -> u64 {
    hash >> (64 - TAG_BITS)
}

/// A run's first block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    /// Every chunk with such an id is in the run.
    pub ids: Range<u64>,
    /// About how many of them there were when it was made.
    pub chunks: u64,
    pub entries: u64,
    pub filter_blocks: u64,
    /// The tags are spread over this many blocks. More may follow, for what overflows.
    home_blocks: u64,
    pub entry_blocks: u64,
}

impl Header {
    pub fn filter_block_of(&self, tag: u64) -> u64 {
        spread(tag, self.filter_blocks)
    }
}

fn spread(tag: u64, blocks: u64) -> u64 {
    ((u128::from(tag) * u128::from(blocks)) >> TAG_BITS) as u64
}

/// The bits of its filter block that a tag sets.
fn filter_bits(tag: u64) -> impl Iterator<Item = usize> {
    let line = (tag & 0xffff) % LINES;
    let hash = tag.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let hash = (hash ^ hash >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (1..=6).map(move |part| (line * 512 + (hash >> (64 - 9 * part) & 511)) as usize)
}

pub fn may_hold(filter_block: &[u8], tag: u64) -> bool {
    filter_bits(tag).all(|bit| filter_block[bit / 8] >> (bit % 8) & 1 == 1)
}

/// `seed` differs between stores, so that another store's run is never taken for ours.
fn checksum(seed: u32, number: u64, block: &[u8]) -> [u8; CHECKSUM] {
    let mut crc = crc32fast::Hasher::new_with_initial(seed ^ number as u32);
    crc.update(&block[..BLOCK - CHECKSUM]);
    crc.finalize().to_le_bytes()
}

fn read_blocks(file: &dyn DiskFile, seed: u32, numbers: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (numbers.end - numbers.start) as usize * BLOCK];
    file.read_at(&mut bytes, numbers.start * BLOCK as u64)?;
    let is_sound = |(number, block): (u64, &[u8])| block.ends_with(&checksum(seed, number, block));
    if !numbers.zip(bytes.chunks(BLOCK)).all(is_sound) {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "a block fails its checksum",
        ));
    }
    Ok(bytes)
}

/// A run that is open for reading.
pub struct RunFile {
    file: Arc<dyn DiskFile>,
    seed: u32,
    pub header: Header,
}

impl RunFile {
    pub fn open(file: Arc<dyn DiskFile>, seed: u32) -> io::Result<RunFile> {
        let header =
            postcard::from_bytes(&read_blocks(&*file, seed, 0..1)?).map_err(io::Error::other)?;
        Ok(RunFile { file, seed, header })
    }

    pub fn read_filter(&self, blocks: Range<u64>) -> io::Result<Vec<u8>> {
        read_blocks(&*self.file, self.seed, 1 + blocks.start..1 + blocks.end)
    }

    pub fn read_entries(&self, blocks: Range<u64>) -> io::Result<Vec<Entry>> {
        let first = 1 + self.header.filter_blocks;
        let bytes = read_blocks(
            &*self.file,
            self.seed,
            first + blocks.start..first + blocks.end,
        )?;
        let mut entries = Vec::new();
        for block in bytes.chunks(BLOCK) {
            let count = usize::from(u16::from_le_bytes([block[0], block[1]]));
            let number = |bytes: &[u8]| {
                bytes
                    .iter()
                    .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
            };
            let decode = |entry: &[u8]| Entry {
                tag: number(&entry[..5]),
                id: ChunkId(number(&entry[5..])),
            };
            entries.extend(block[2..].chunks_exact(ENTRY).take(count).map(decode));
        }
        Ok(entries)
    }

    pub fn find(&self, tag: u64, found: &mut Vec<ChunkId>) -> io::Result<()> {
        for block in spread(tag, self.header.home_blocks)..self.header.entry_blocks {
            let entries = self.read_entries(block..block + 1)?;
            found.extend(
                entries
                    .iter()
                    .filter(|entry| entry.tag == tag)
                    .map(|entry| entry.id),
            );
            if entries.len() < CAPACITY || entries[CAPACITY - 1].tag > tag {
                break;
            }
        }
        Ok(())
    }
}

/// Writes a run from entries that come in order.
pub struct RunWriter {
    header: Header,
    filter: Section,
    entries: Section,
    in_block: usize,
    /// The entries with the latest tag.
    alike: Vec<Entry>,
}

/// Consecutive blocks of the file, of which the last is being filled.
struct Section {
    file: Arc<dyn DiskFile>,
    seed: u32,
    /// The number in the file of its first block, and how many of its blocks are written.
    first: u64,
    written: u64,
    buffer: Vec<u8>,
}

impl Section {
    fn new(file: &Arc<dyn DiskFile>, seed: u32, first: u64) -> Section {
        Section {
            file: file.clone(),
            seed,
            first,
            written: 0,
            buffer: vec![0; BLOCK],
        }
    }

    fn current(&self) -> u64 {
        self.written + (self.buffer.len() / BLOCK) as u64 - 1
    }

    /// The block with this number, which must not be before the current one.
    fn block(&mut self, number: u64) -> io::Result<&mut [u8]> {
        while self.current() < number {
            if self.buffer.len() == BURST * BLOCK {
                self.flush()?;
            }
            self.buffer.resize(self.buffer.len() + BLOCK, 0);
        }
        let start = self.buffer.len() - BLOCK;
        Ok(&mut self.buffer[start..])
    }

    fn flush(&mut self) -> io::Result<()> {
        let first = self.first + self.written;
        for (number, block) in (first..).zip(self.buffer.chunks_mut(BLOCK)) {
            let checksum = checksum(self.seed, number, block);
            block[BLOCK - CHECKSUM..].copy_from_slice(&checksum);
        }
        self.file.write_at(&self.buffer, first * BLOCK as u64)?;
        self.written += (self.buffer.len() / BLOCK) as u64;
        self.buffer.clear();
        Ok(())
    }
}

impl RunWriter {
    /// For about `planned` entries. More only make lookups slower.
    pub fn new(
        file: &Arc<dyn DiskFile>,
        seed: u32,
        ids: Range<u64>,
        chunks: u64,
        planned: u64,
    ) -> RunWriter {
        let filter_blocks = planned.div_ceil(ENTRIES_PER_FILTER_BLOCK).max(1);
        let home_blocks = planned.div_ceil(PLANNED).max(1);
        RunWriter {
            header: Header {
                ids,
                chunks,
                entries: 0,
                filter_blocks,
                home_blocks,
                entry_blocks: 0,
            },
            filter: Section::new(file, seed, 1),
            entries: Section::new(file, seed, 1 + filter_blocks),
            in_block: 0,
            alike: Vec::new(),
        }
    }

    pub fn add(&mut self, entry: Entry) -> io::Result<()> {
        if self.alike.last().is_some_and(|last| last.tag != entry.tag) {
            self.write_alike()?;
        } else if self.alike.len() == MOST_PER_TAG {
            self.alike.remove(0);
        }
        self.alike.push(entry);
        Ok(())
    }

    fn write_alike(&mut self) -> io::Result<()> {
        for Entry { tag, id } in self.alike.drain(..) {
            let filter = self.filter.block(self.header.filter_block_of(tag))?;
            filter_bits(tag).for_each(|bit| filter[bit / 8] |= 1 << (bit % 8));

            let current = self.entries.current();
            let first_with_space = current + u64::from(self.in_block == CAPACITY);
            let number = spread(tag, self.header.home_blocks).max(first_with_space);
            if number > current {
                self.in_block = 0;
            }
            let block = self.entries.block(number)?;
            let slot = &mut block[2 + self.in_block * ENTRY..][..ENTRY];
            slot[..5].copy_from_slice(&tag.to_be_bytes()[3..]);
            slot[5..].copy_from_slice(&id.0.to_be_bytes()[3..]);
            self.in_block += 1;
            block[..2].copy_from_slice(&(self.in_block as u16).to_le_bytes());
            self.header.entries += 1;
        }
        Ok(())
    }

    /// The caller makes it durable.
    pub fn finish(mut self) -> io::Result<RunFile> {
        self.write_alike()?;
        self.filter.block(self.header.filter_blocks - 1)?;
        self.filter.flush()?;
        self.entries.flush()?;
        self.header.entry_blocks = self.entries.written;

        let Section { file, seed, .. } = self.entries;
        let mut first = Section::new(&file, seed, 0);
        postcard::to_slice(&self.header, first.block(0)?).map_err(io::Error::other)?;
        first.flush()?;
        Ok(RunFile {
            file,
            seed,
            header: self.header,
        })
    }
}
