//! Writes the parity files of a store's directory, checks them, and mends packs from them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::code::{self, Blocks};
use super::index::{Index, Owner};
use super::layout::{BLOCK, Layout};
use super::patched::Patched;
use crate::base::text;
use crate::disk::{DiskFile, if_present, is_bad_sector};
use crate::pack::id::{Location, PackId};
use crate::pack::record::Context;
use crate::pack::scan::Scan;
use crate::pack::storage::{LocalPacks, PackStorage};

/// No parity file comes near this.
const LARGEST_FILE: u64 = 256 << 20;

/// One pack and its parity file. Only one thread at a time may work on a pack through this.
pub struct ParityFile<'a> {
    pub directory: &'a LocalPacks,
    /// That of the pack's first record.
    pub context: Context,
}

/// The blocks that parity has rebuilt.
pub struct Rebuilt {
    pub pack: Arc<Patched>,
    /// How many chunks can be read again with them.
    pub chunks: u64,
    /// Whether damage is left.
    pub has_losses: bool,
}

impl ParityFile<'_> {
    fn pack(&self) -> PackId {
        self.context.at.pack
    }

    fn owner(&self) -> Owner {
        Owner(crc32fast::hash(
            &[&self.context.salt[..], &self.pack().0.to_le_bytes()].concat(),
        ))
    }

    /// The result of `work` on its blocks and its index. `None` if either is missing.
    fn with_index<T>(
        &self,
        work: impl FnOnce(Blocks, Index) -> io::Result<Option<T>>,
    ) -> io::Result<Option<T>> {
        let Some(file) = if_usable(self.directory.open_parity(self.pack()))? else {
            return Ok(None);
        };
        let blocks = Blocks::of(Some(&*file), file.size()?.min(LARGEST_FILE))?;
        (blocks.index(self.owner())?).map_or(Ok(None), |index| work(blocks, index))
    }

    /// Its layout, if it is there and all of it is sound. The pack is not read.
    pub fn verify(&self) -> io::Result<Option<Layout>> {
        self.with_index(|blocks, index| {
            Ok((blocks.is_whole(&index, self.owner())?).then_some(index.layout))
        })
    }

    /// Reads only its first copy of the index, unless that is damaged.
    pub fn index(&self) -> io::Result<Option<Index>> {
        let file = if_usable(self.directory.open_parity(self.pack()))?;
        let front =
            |blocks| Blocks::of(file.as_deref(), (blocks * BLOCK) as u64)?.index(self.owner());
        let blocks = front(1)?.map_or(1, |first| first.layout.index_blocks());
        match front(blocks)?.filter(Index::is_complete) {
            None => self.with_index(|_, index| Ok(Some(index))),
            complete => Ok(complete),
        }
    }

    /// Writes it from the bytes that `pack` shows, and does not sync it.
    pub fn write(&self, pack: &dyn DiskFile, layout: Layout) -> io::Result<()> {
        let bytes = code::encode(pack, layout, self.owner())?;
        let written = self
            .directory
            .create_parity(self.pack())?
            .write_at(&bytes, 0);
        if written.is_err() {
            self.directory.remove_parity(self.pack())?;
        }
        written
    }

    /// Reads the whole pack, and changes nothing. `None` if there is no parity that fits it.
    pub fn rebuild(&self) -> io::Result<Option<Rebuilt>> {
        self.with_index(|parity, index| self.rebuild_from(parity, &index))
    }

    fn rebuild_from(&self, parity: Blocks, index: &Index) -> io::Result<Option<Rebuilt>> {
        let layout = index.layout;
        let file = if_usable(self.directory.open(self.pack()))?;
        let found = Blocks::of(file.as_deref(), layout.pack_size)?;
        let decoded = code::decode(found, parity, index)?;
        let patched = Arc::new(Patched {
            file: file.clone(),
            size: layout.pack_size,
            blocks: decoded.rebuilt,
        });
        let mut chunks = 0;
        if !patched.blocks.is_empty() {
            let sound = file
                .clone()
                .map(|file| self.records_in(file))
                .unwrap_or_default();
            // Parity that would change a sound record is that of some other pack.
            if sound
                .keys()
                .any(|&(start, end)| patched.differs_from(&found, start..end))
            {
                return Ok(None);
            }
            let records = self.records_in(patched.clone()).into_iter();
            let healed = records.filter(|(bytes, _)| !sound.contains_key(bytes));
            chunks = healed.map(|(_, chunks)| chunks).sum();
        }
        Ok(Some(Rebuilt {
            pack: patched,
            chunks,
            has_losses: decoded.has_losses,
        }))
    }

    /// Where each sound record starts and ends, and how many chunks it holds.
    fn records_in(&self, file: Arc<dyn DiskFile>) -> BTreeMap<(usize, usize), u64> {
        let mut scan = Scan::new(file, self.context.clone()).ok();
        let records = std::iter::from_fn(|| scan.as_mut()?.next_sound().transpose()).flatten();
        let ends =
            |location: Location| (location.at.offset as usize, location.end().offset as usize);
        records
            .map(|(location, record)| (ends(location), record.head.chunks().len() as u64))
            .collect()
    }

    /// Writes the blocks over the damaged ones, which also makes a disk replace bad sectors. A crash
    /// leaves no more damage than there was. False if the pack is not sound afterwards.
    pub fn write_back(&self, patched: &Patched) -> bool {
        let written = self.try_write_back(patched);
        if let Err(error) = &written {
            tracing::error!(
                "{} cannot be mended on the disk: {}",
                self.pack(),
                text::cause(error)
            );
        }
        written.is_ok()
    }

    fn try_write_back(&self, patched: &Patched) -> io::Result<()> {
        let file = match &patched.file {
            Some(file) => file.clone(),
            None => self.directory.create(self.pack())?,
        };
        let blocks = patched.blocks.iter().map(|(&number, block)| {
            let offset = (number * BLOCK) as u64;
            (
                offset,
                &block[..BLOCK.min((patched.size - offset) as usize)],
            )
        });
        for (offset, block) in blocks.clone() {
            // To write a part of a block the kernel reads it first, unless it is past the file's end.
            if block.len() < BLOCK
                && (file.read_at(&mut [0], offset)).is_err_and(|error| is_bad_sector(&error))
            {
                file.resize(offset)?;
            }
            file.write_at(block, offset)?;
        }
        file.sync()?;
        self.directory.sync_names(&[self.pack()])?;
        for (offset, block) in blocks {
            file.read_at(&mut [0; BLOCK][..block.len()], offset)?;
        }
        Ok(())
    }
}

/// A file whose inode is on a bad sector is as good as missing.
fn if_usable(opened: io::Result<Arc<dyn DiskFile>>) -> io::Result<Option<Arc<dyn DiskFile>>> {
    match opened {
        Err(error) if is_bad_sector(&error) => Ok(None),
        opened => if_present(opened),
    }
}
