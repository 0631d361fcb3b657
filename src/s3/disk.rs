//! A directory and its bucket as one disk, so that the store finds every pack under its usual name.

use std::io;
use std::sync::Arc;

use super::Bucket;
use super::address::Object;
use super::cache::{BLOCK, Block};
use super::tiered::{TieredPacks, Whereabouts};
use crate::disk::{Capacity, Disk, DiskFile, if_present};
use crate::pack::{self, PackId};

fn pack_named(name: &str) -> Option<PackId> {
    match Object::named(name)? {
        Object::Pack(pack) => Some(pack),
        Object::Bundle(_) => None,
    }
}

impl Disk for Bucket {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let Some(pack) = pack_named(name) else {
            return self.directory.open(name);
        };
        self.packs.find(pack)?;
        Ok(Arc::new(Pack {
            packs: self.packs.clone(),
            pack,
            writing: None,
        }))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.directory.create(name)?;
        let Some(pack) = pack_named(name) else {
            return Ok(file);
        };
        self.packs.catalog.lock().local.insert(pack);
        Ok(Arc::new(Pack {
            packs: self.packs.clone(),
            pack,
            writing: Some(file),
        }))
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        self.directory.create_dir(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        pack_named(name).map_or_else(
            || self.directory.remove(name),
            |pack| self.packs.remove(pack),
        )
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.directory.rename(from, to)
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        if directory != pack::DIRECTORY {
            return self.directory.list(directory);
        }
        let name = |pack: PackId| pack.file().split_off(pack::DIRECTORY.len() + 1);
        Ok(self.packs.list().into_iter().map(name).collect())
    }

    fn sync_dir(&self, directory: &str) -> io::Result<()> {
        self.directory.sync_dir(directory)
    }

    fn usage(&self, name: &str) -> io::Result<u64> {
        self.directory.usage(name)
    }

    fn capacity(&self) -> io::Result<Capacity> {
        self.directory.capacity()
    }

    fn bucket(self: Arc<Self>) -> Option<Arc<Bucket>> {
        Some(self)
    }
}

/// A pack, wherever it is. Only the writer keeps a file open, so an evicted pack takes no space.
struct Pack {
    packs: Arc<TieredPacks>,
    pack: PackId,
    writing: Option<Arc<dyn DiskFile>>,
}

impl Pack {
    fn either<T>(
        &self,
        in_directory: impl FnOnce(&dyn DiskFile) -> io::Result<T>,
        in_bucket: impl FnOnce(u64) -> io::Result<T>,
    ) -> io::Result<T> {
        if let Some(file) = &self.writing {
            return in_directory(&**file);
        }
        if let Whereabouts::Directory = self.packs.find(self.pack)?
            && let Some(file) = if_present(self.packs.directory.open(&self.pack.file()))?
        {
            return in_directory(&*file);
        }
        // Its upload may have ended just now.
        match self.packs.find(self.pack)? {
            Whereabouts::Bucket(size) => in_bucket(size),
            Whereabouts::Directory => Err(io::ErrorKind::NotFound.into()),
        }
    }

    fn change(
        &self,
        size: u64,
        how: impl FnOnce(&dyn DiskFile) -> io::Result<()>,
    ) -> io::Result<()> {
        self.packs.cache.reserve(self.pack, size);
        self.either(how, |_| Err(io::ErrorKind::ReadOnlyFilesystem.into()))
    }
}

impl DiskFile for Pack {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self.either(
            |file| file.read_at(buffer, offset).map(|()| None),
            |size| Ok(Some(size)),
        )? {
            Some(size) => self.packs.read_uploaded((self.pack, size), buffer, offset),
            None => Ok(()),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.change(offset + bytes.len() as u64, |file| {
            file.write_at(bytes, offset)
        })
    }

    fn size(&self) -> io::Result<u64> {
        self.either(|file| file.size(), Ok)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.change(size, |file| file.resize(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.either(|file| file.sync(), |_| Ok(()))
    }

    fn start_sync(&self, offset: u64, len: u64) {
        self.writing
            .iter()
            .for_each(|file| file.start_sync(offset, len));
    }

    fn forget_cached(&self, offset: u64, len: u64) -> bool {
        self.packs.catalog.lock().unshared.insert(self.pack);
        (offset / BLOCK..(offset + len).div_ceil(BLOCK)).for_each(|number| {
            self.packs.cache.forget(Block {
                pack: self.pack,
                number,
            })
        });
        matches!(self.packs.find(self.pack), Ok(Whereabouts::Bucket(_)))
    }
}
