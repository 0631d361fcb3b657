//! Files that are read and written in whole blocks, each of which is sealed if the store is encrypted.
//!
//! Such a file starts with a random number, which ties its blocks to it. Each block follows its seal.

use std::io;
use std::sync::Arc;

use super::{Disk, DiskFile};
use crate::crypto::{Cipher, Place, SEAL};

pub const BLOCK: usize = 4096;
const SEALED_BLOCK: u64 = (SEAL + BLOCK) as u64;
const HEADER: u64 = size_of::<u64>() as u64;

struct SealedBlocks {
    file: Arc<dyn DiskFile>,
    cipher: Arc<Cipher>,
    number: u64,
}

pub fn create(disk: &dyn Disk, name: &str) -> io::Result<Arc<dyn DiskFile>> {
    let file = disk.create(name)?;
    if disk.cipher().is_some() {
        file.write_at(
            &getrandom::u64().map_err(io::Error::other)?.to_le_bytes(),
            0,
        )?;
    }
    over(disk, file)
}

/// For a file of this disk that [`create`] has made.
pub fn over(disk: &dyn Disk, file: Arc<dyn DiskFile>) -> io::Result<Arc<dyn DiskFile>> {
    let Some(cipher) = disk.cipher() else {
        return Ok(file);
    };
    let mut number = [0; _];
    file.read_at(&mut number, 0)?;
    Ok(Arc::new(SealedBlocks {
        file,
        cipher,
        number: u64::from_le_bytes(number),
    }))
}

impl SealedBlocks {
    /// The places of the blocks from `offset` on, and where the first is in the real file.
    fn locate(&self, offset: u64, len: usize) -> io::Result<(impl Iterator<Item = Place>, u64)> {
        if !offset.is_multiple_of(BLOCK as u64) || !len.is_multiple_of(BLOCK) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let first = offset / BLOCK as u64;
        let places = (first..).map(|number| Place::Block {
            file: self.number,
            number,
        });
        Ok((places, HEADER + first * SEALED_BLOCK))
    }
}

impl DiskFile for SealedBlocks {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let (places, offset) = self.locate(offset, buffer.len())?;
        let mut sealed = vec![0; buffer.len() / BLOCK * SEALED_BLOCK as usize];
        self.file.read_at(&mut sealed, offset)?;
        for ((place, sealed), block) in places
            .zip(sealed.chunks(SEALED_BLOCK as usize))
            .zip(buffer.chunks_mut(BLOCK))
        {
            block.copy_from_slice(
                &self
                    .cipher
                    .opened(place, sealed)
                    .ok_or(io::ErrorKind::InvalidData)?,
            );
        }
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (places, offset) = self.locate(offset, bytes.len())?;
        let blocks = places.zip(bytes.chunks(BLOCK));
        let sealed: Vec<_> = blocks
            .map(|(place, block)| self.cipher.sealed(place, block))
            .collect();
        self.file.write_at(&sealed.concat(), offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.size()?.saturating_sub(HEADER) / SEALED_BLOCK * BLOCK as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.file.resize(self.locate(size, 0)?.1)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }
}
