//! Reed-Solomon coding of a pack's blocks.

use std::collections::BTreeMap;
use std::io;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::index::{Index, Owner};
use super::layout::{BLOCK, Layout, Stripe};
use crate::disk::{DiskFile, is_bad_sector};

/// How much is read at once, until a read fails.
const LONG_READ: usize = 1 << 20;

/// About the most bytes of a stripe that are decoded at once. The decoder takes twice as much.
const DECODED_AT_ONCE: usize = 2 << 20;

/// The first `size` bytes of a file that may be shorter or missing, or have bad sectors. They are
/// read a few blocks at a time, with zeros to fill the last.
#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    file: Option<&'a dyn DiskFile>,
    size: usize,
    /// How many of them the file has.
    present: usize,
}

/// What decoding has found.
#[derive(Default)]
pub struct Decoded {
    /// The right bytes of damaged blocks of the pack, by number.
    pub rebuilt: BTreeMap<usize, Vec<u8>>,
    /// Whether there is damage beyond those, or may be.
    pub has_losses: bool,
}

impl<'a> Blocks<'a> {
    pub fn of(file: Option<&'a dyn DiskFile>, size: u64) -> io::Result<Blocks<'a>> {
        Ok(Blocks {
            file,
            size: size as usize,
            present: file.map_or(Ok(0), DiskFile::size)?.min(size) as usize,
        })
    }

    /// Fills `buffer` from `offset` on. False if some of that cannot be read.
    pub fn read(&self, buffer: &mut [u8], offset: usize) -> io::Result<bool> {
        let len = buffer.len().min(self.size.saturating_sub(offset));
        let Some(file) = self.file.filter(|_| offset + len <= self.present) else {
            return Ok(false);
        };
        let (bytes, padding) = buffer.split_at_mut(len);
        padding.fill(0);
        match (len > 0).then(|| file.read_at(bytes, offset as u64)) {
            Some(Err(error)) if is_bad_sector(&error) => Ok(false),
            result => result.transpose().map(|_| true),
        }
    }

    /// Visits each block with its number, and with its bytes if those can be read.
    pub fn for_each(&self, mut visit: impl FnMut(usize, Option<&[u8]>)) -> io::Result<()> {
        let size = self.size.next_multiple_of(BLOCK);
        let mut buffer = vec![0; LONG_READ.min(size)];
        for start in (0..size).step_by(LONG_READ) {
            let piece = &mut buffer[..LONG_READ.min(size - start)];
            let is_whole = self.read(piece, start)?;
            for (number, block) in (start / BLOCK..).zip(piece.chunks_mut(BLOCK)) {
                let is_readable = is_whole || self.read(block, number * BLOCK)?;
                visit(number, is_readable.then_some(block));
            }
        }
        Ok(())
    }

    /// For a parity file: what is left of its index.
    pub fn index(&self, owner: Owner) -> io::Result<Option<Index>> {
        let mut found = None;
        self.for_each(|_, block| Index::gather(&mut found, block.unwrap_or_default(), owner))?;
        Ok(found)
    }

    /// For a parity file: whether all of it is as it was written.
    pub fn is_whole(&self, index: &Index, owner: Owner) -> io::Result<bool> {
        let layout = index.layout;
        let copy = index.to_bytes(owner);
        let parity = layout.index_blocks()..layout.index_blocks() + layout.parity_blocks();
        let mut is_whole = self.size as u64 == layout.file_size() && index.is_complete();
        self.for_each(|at, block| {
            is_whole &= block.is_some_and(|block| match parity.contains(&at) {
                true => {
                    index.confirms(at - parity.start + layout.data_blocks(), block) == Some(true)
                }
                false => copy.chunks(BLOCK).nth(at % parity.end) == Some(block),
            })
        })?;
        Ok(is_whole)
    }
}

/// Reads some blocks of a pack from `first` on, with zeros to fill its last.
fn read_blocks(
    pack: &dyn DiskFile,
    layout: Layout,
    first: usize,
    buffer: &mut [u8],
) -> io::Result<()> {
    let offset = first * BLOCK;
    let (bytes, padding) =
        buffer.split_at_mut(buffer.len().min(layout.pack_size as usize - offset));
    padding.fill(0);
    pack.read_at(bytes, offset as u64)
}

/// The bytes of the pack's parity file. Only one stripe is in memory at a time. The pack is first
/// read in order for its checksums, which leaves it in the kernel's cache.
pub fn encode(pack: &dyn DiskFile, layout: Layout, owner: Owner) -> io::Result<Vec<u8>> {
    let mut sums = Vec::with_capacity(layout.all_blocks());
    let mut buffer = vec![0; LONG_READ.min(layout.data_blocks() * BLOCK)];
    while sums.len() < layout.data_blocks() {
        read_blocks(pack, layout, sums.len(), &mut buffer)?;
        sums.extend(buffer.chunks(BLOCK).map(crc32fast::hash));
    }
    sums.truncate(layout.data_blocks());
    let index_size = layout.index_blocks() * BLOCK;
    let mut file = vec![0; layout.file_size() as usize];
    let (front, rest) = file.split_at_mut(index_size);
    let (parity, back) = rest.split_at_mut(layout.parity_blocks() * BLOCK);
    let mut encoder = ReedSolomonEncoder::new(1, 1, BLOCK).map_err(io::Error::other)?;
    for stripe in layout.stripes() {
        let (data_count, parity_count) = (stripe.data.len(), stripe.parity.len());
        encoder
            .reset(data_count, parity_count, BLOCK)
            .map_err(io::Error::other)?;
        for number in stripe.data {
            read_blocks(pack, layout, number, &mut buffer[..BLOCK])?;
            encoder
                .add_original_shard(&buffer[..BLOCK])
                .map_err(io::Error::other)?;
        }
        let encoded = encoder.encode().map_err(io::Error::other)?;
        for (number, block) in stripe.parity.zip(encoded.recovery_iter()) {
            parity[(number - layout.data_blocks()) * BLOCK..][..BLOCK].copy_from_slice(block);
        }
    }
    sums.extend(parity.chunks(BLOCK).map(crc32fast::hash));
    front.copy_from_slice(&Index::of(layout, &sums).to_bytes(owner));
    back.copy_from_slice(front);
    Ok(file)
}

/// Rebuilds the damaged blocks of each stripe that has enough parity left.
///
/// A block whose checksum is lost is taken to be sound. If it is not, the result is wrong, and the
/// checksums of the rebuilt blocks or of the records show that.
pub fn decode(pack: Blocks, parity: Blocks, index: &Index) -> io::Result<Decoded> {
    let layout = index.layout;
    let mut decoder = Decoder {
        pack,
        parity,
        index,
        sound: vec![false; layout.all_blocks()],
    };
    pack.for_each(|number, block| decoder.judge(number, block))?;
    parity.for_each(|at, block| {
        if let Some(position) = at.checked_sub(layout.index_blocks()) {
            decoder.judge(layout.data_blocks() + position, block);
        }
    })?;
    let mut decoded = Decoded::default();
    for stripe in layout.stripes() {
        match decoder.rebuild(stripe)? {
            Some(rebuilt) => decoded.rebuilt.extend(rebuilt),
            None => decoded.has_losses = true,
        }
    }
    Ok(decoded)
}

/// A pack and its parity, with their blocks numbered through both.
struct Decoder<'a> {
    pack: Blocks<'a>,
    parity: Blocks<'a>,
    index: &'a Index,
    sound: Vec<bool>,
}

impl Decoder<'_> {
    fn judge(&mut self, number: usize, block: Option<&[u8]>) {
        if let Some(is_sound) = self.sound.get_mut(number) {
            *is_sound = block.is_some_and(|it| self.index.confirms(number, it) != Some(false));
        }
    }

    /// Reads a part of a block. False if that block is damaged.
    fn read(&self, number: usize, within: usize, buffer: &mut [u8]) -> io::Result<bool> {
        let layout = self.index.layout;
        let (file, at) = match number.checked_sub(layout.data_blocks()) {
            None => (&self.pack, number),
            Some(position) => (&self.parity, layout.index_blocks() + position),
        };
        Ok(self.sound[number] && file.read(buffer, at * BLOCK + within)?)
    }

    /// The stripe's damaged blocks of the pack, or `None` if they are too many. The code works on each
    /// 64 bytes of the blocks by themselves, so a large stripe is decoded in columns.
    fn rebuild(&self, stripe: Stripe) -> io::Result<Option<BTreeMap<usize, Vec<u8>>>> {
        let data: Vec<usize> = stripe.data.collect();
        let mut rebuilt = BTreeMap::<usize, Vec<u8>>::new();
        if data.iter().all(|&number| self.sound[number]) {
            return Ok(Some(rebuilt));
        }
        let width = BLOCK.min(1 << (DECODED_AT_ONCE / data.len()).ilog2());
        let mut column = vec![0; width];
        for within in (0..BLOCK).step_by(width) {
            let decoder = ReedSolomonDecoder::new(data.len(), stripe.parity.len(), width);
            let mut decoder = decoder.map_err(io::Error::other)?;
            for (position, number) in data
                .iter()
                .copied()
                .chain(stripe.parity.clone())
                .enumerate()
            {
                if self.read(number, within, &mut column)? {
                    let added = match position.checked_sub(data.len()) {
                        None => decoder.add_original_shard(position, &column),
                        Some(position) => decoder.add_recovery_shard(position, &column),
                    };
                    added.map_err(io::Error::other)?;
                }
            }
            let Ok(restored) = decoder.decode() else {
                return Ok(None);
            };
            for (position, bytes) in restored.restored_original_iter() {
                if !self.sound[data[position]] {
                    rebuilt.entry(data[position]).or_default().extend(bytes);
                }
            }
        }
        let is_right =
            |(&number, block): (_, &Vec<u8>)| self.index.confirms(number, block) != Some(false);
        Ok(rebuilt.iter().all(is_right).then_some(rebuilt))
    }
}
