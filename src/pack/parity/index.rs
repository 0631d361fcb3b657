//! The index of a parity file: its layout, and a checksum for each block of the pack and the parity.
//!
//! Each block of the index stands alone, so any mix of the two copies will do.

use std::collections::BTreeMap;
use std::io;

use super::layout::{BLOCK, Layout, SUMS_PER_BLOCK};
use crate::disk::DiskFile;

const MAGIC: &[u8; 8] = b"ddparity";
const HEADER: usize = 28;
/// No pack comes near this.
const LARGEST_PACK: u64 = 1 << 30;

/// Says whose parity it is: a checksum of the store's salt and the pack's number.
#[derive(Clone, Copy)]
pub struct Owner(pub u32);

/// What is known of the blocks of a pack and its parity.
pub struct Index {
    pub layout: Layout,
    /// By the number of the index's block. Those that are damaged in both copies are missing.
    sums: BTreeMap<usize, Vec<u32>>,
}

impl Owner {
    fn checksum(self, bytes: &[u8]) -> [u8; 4] {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.0);
        hasher.update(bytes);
        hasher.finalize().to_le_bytes()
    }
}

impl Index {
    /// `sums` are the CRC-32 of each block.
    pub fn of(layout: Layout, sums: &[u32]) -> Index {
        let sums = sums.chunks(SUMS_PER_BLOCK).map(Vec::from).enumerate();
        Index {
            layout,
            sums: sums.collect(),
        }
    }

    /// Adds a block of a parity file to what has been `found`, if it is a sound block of that index.
    pub fn gather(found: &mut Option<Index>, block: &[u8], owner: Owner) {
        if let Some((layout, number, sums)) = parse(block, owner) {
            let index = found.get_or_insert_with(|| Index::of(layout, &[]));
            index
                .sums
                .extend((index.layout == layout).then_some((number, sums)));
        }
    }

    pub fn is_complete(&self) -> bool {
        self.sums.len() == self.layout.index_blocks()
    }

    /// Whether these are the bytes of that block. `None` if its checksum is lost.
    pub fn confirms(&self, block: usize, bytes: &[u8]) -> Option<bool> {
        let sums = self.sums.get(&(block / SUMS_PER_BLOCK))?;
        Some(sums[block % SUMS_PER_BLOCK] == crc32fast::hash(bytes))
    }

    /// Reads bytes of the pack, and fails as a bad sector would if a block of theirs is damaged.
    pub fn read_checked(&self, pack: &dyn DiskFile, out: &mut [u8], offset: u64) -> io::Result<()> {
        let start = offset as usize / BLOCK * BLOCK;
        let wanted = offset as usize - start..offset as usize - start + out.len();
        let mut blocks = vec![0; wanted.end.next_multiple_of(BLOCK)];
        let present = (self.layout.pack_size as usize).saturating_sub(start);
        let present = present.clamp(wanted.end, blocks.len());
        pack.read_at(&mut blocks[..present], start as u64)?;
        let mut numbered = (start / BLOCK..).zip(blocks.chunks(BLOCK));
        if numbered.any(|(number, block)| self.confirms(number, block) == Some(false)) {
            return Err(io::Error::from_raw_os_error(libc::EBADMSG));
        }
        out.copy_from_slice(&blocks[wanted]);
        Ok(())
    }

    /// One copy.
    pub fn to_bytes(&self, owner: Owner) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (&number, sums) in &self.sums {
            let mut block = MAGIC.to_vec();
            block.extend(self.layout.pack_size.to_le_bytes());
            block.extend(u32::from(self.layout.percent).to_le_bytes());
            block.extend((number as u64).to_le_bytes());
            block.extend(sums.iter().flat_map(|sum| sum.to_le_bytes()));
            block.resize(BLOCK - 4, 0);
            block.extend(owner.checksum(&block));
            bytes.extend(block);
        }
        bytes
    }
}

fn parse(block: &[u8], owner: Owner) -> Option<(Layout, usize, Vec<u32>)> {
    let (body, checksum) = block.split_last_chunk()?;
    if block.len() != BLOCK || !body.starts_with(MAGIC) || owner.checksum(body) != *checksum {
        return None;
    }
    let layout = Layout {
        pack_size: u64::from_le_bytes(*body[8..].first_chunk()?),
        percent: u32::from_le_bytes(*body[16..].first_chunk()?)
            .try_into()
            .ok()?,
    };
    let number = u64::from_le_bytes(*body[20..].first_chunk()?) as usize;
    let sums = body[HEADER..]
        .as_chunks()
        .0
        .iter()
        .map(|&sum| u32::from_le_bytes(sum));
    let is_possible =
        (1..=LARGEST_PACK).contains(&layout.pack_size) && (1..=100).contains(&layout.percent);
    is_possible.then(|| (layout, number, sums.collect()))
}
