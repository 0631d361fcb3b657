//! Reed-Solomon coding of a pack's blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::index::{Index, Owner};
use super::layout::{BLOCK, Layout, Stripe};
use crate::disk::{DiskFile, is_bad_sector};

/// How much is read at once, until a read fails.
const LONG_READ: usize = 1 << 20;

/// The bytes of a file, with zeros for the blocks that could not be read and to fill the last.
pub struct Blocks {
    pub bytes: Vec<u8>,
    pub unreadable: BTreeSet<usize>,
}

/// What decoding has found.
#[derive(Default)]
pub struct Decoded {
    /// The right bytes of damaged blocks of the pack, by number.
    pub rebuilt: BTreeMap<usize, Vec<u8>>,
    /// Whether there is damage beyond those, or may be.
    pub has_losses: bool,
}

impl Blocks {
    /// The first `size` bytes of a file that may be shorter, or missing.
    pub fn read(file: Option<&dyn DiskFile>, size: u64) -> io::Result<Blocks> {
        let mut blocks = Blocks {
            bytes: vec![0; (size as usize).next_multiple_of(BLOCK)],
            unreadable: BTreeSet::new(),
        };
        let present = file.map_or(Ok(0), DiskFile::size)?.min(size) as usize;
        if present < size as usize {
            blocks
                .unreadable
                .extend(present / BLOCK..blocks.bytes.len() / BLOCK);
        }
        let Some(file) = file else { return Ok(blocks) };
        let starts = (0..).step_by(LONG_READ);
        for (start, piece) in starts.zip(blocks.bytes[..present].chunks_mut(LONG_READ)) {
            if can_read(file, piece, start)? {
                continue;
            }
            for (number, block) in (start / BLOCK..).zip(piece.chunks_mut(BLOCK)) {
                if !can_read(file, block, number * BLOCK)? {
                    block.fill(0);
                    blocks.unreadable.insert(number);
                }
            }
        }
        Ok(blocks)
    }

    pub fn block(&self, number: usize) -> &[u8] {
        &self.bytes[number * BLOCK..][..BLOCK]
    }

    fn readable(&self, number: usize) -> Option<&[u8]> {
        let is_readable = number < self.bytes.len() / BLOCK && !self.unreadable.contains(&number);
        is_readable.then(|| self.block(number))
    }

    /// For a parity file: the block of parity with this number.
    fn parity_block(&self, layout: Layout, number: usize) -> Option<&[u8]> {
        self.readable(layout.index_blocks() + number - layout.data_blocks())
    }

    /// For a parity file: whether all of it is as it was written.
    pub fn is_whole(&self, index: &Index, owner: Owner) -> bool {
        let layout = index.layout;
        let copy = index.to_bytes(owner);
        let is_sound = |number| {
            let block = self.parity_block(layout, number);
            block.and_then(|block| index.confirms(number, block)) == Some(true)
        };
        self.bytes.len() as u64 == layout.file_size()
            && copy.len() == layout.index_blocks() * BLOCK
            && self.bytes.starts_with(&copy)
            && self.bytes.ends_with(&copy)
            && (layout.data_blocks()..layout.all_blocks()).all(is_sound)
    }
}

fn can_read(file: &dyn DiskFile, buffer: &mut [u8], offset: usize) -> io::Result<bool> {
    match file.read_at(buffer, offset as u64) {
        Err(error) if is_bad_sector(&error) => Ok(false),
        result => result.map(|()| true),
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
    let mut parity = vec![0; layout.parity_blocks() * BLOCK];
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
    let index = Index::of(layout, &sums).to_bytes(owner);
    Ok([&index[..], &parity, &index].concat())
}

/// Rebuilds the damaged blocks of each stripe that has enough parity left.
pub fn decode(pack: &Blocks, parity: &Blocks, index: &Index) -> Decoded {
    let mut decoded = Decoded::default();
    for stripe in index.layout.stripes() {
        match decode_stripe(stripe, pack, parity, index) {
            Some(rebuilt) => decoded.rebuilt.extend(rebuilt),
            None => decoded.has_losses = true,
        }
    }
    decoded
}

/// A block whose checksum is lost is taken to be sound. If it is not, the result is wrong, and the
/// checksums of the rebuilt blocks or of the records show that.
fn decode_stripe(
    stripe: Stripe,
    pack: &Blocks,
    parity: &Blocks,
    index: &Index,
) -> Option<Vec<(usize, Vec<u8>)>> {
    let is_sound = |number, block: &[u8]| index.confirms(number, block) != Some(false);
    let data = stripe.data.clone().map(|number| {
        pack.readable(number)
            .filter(|block| is_sound(number, block))
    });
    let data: Vec<_> = data.collect();
    if data.iter().all(Option::is_some) {
        return Some(Vec::new());
    }
    let mut decoder = ReedSolomonDecoder::new(data.len(), stripe.parity.len(), BLOCK).ok()?;
    for (position, block) in data.into_iter().enumerate() {
        if let Some(block) = block {
            decoder.add_original_shard(position, block).ok()?;
        }
    }
    for (position, number) in stripe.parity.enumerate() {
        let block = parity.parity_block(index.layout, number);
        if let Some(block) = block.filter(|block| is_sound(number, block)) {
            decoder.add_recovery_shard(position, block).ok()?;
        }
    }
    let restored = decoder.decode().ok()?;
    let checked = |(position, block): (usize, &[u8])| {
        let number = stripe.data.clone().nth(position)?;
        is_sound(number, block).then(|| (number, block.to_vec()))
    };
    restored.restored_original_iter().map(checked).collect()
}
