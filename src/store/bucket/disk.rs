//! A folder and its bucket as one disk, so that the store finds every pack under its usual name.

use std::io;
use std::sync::Arc;

use super::Bucket;
use super::address::Object;
use super::cache::{BLOCK, Block};
use super::depot::{Depot, Whereabouts};
use crate::store::disk::{Disk, DiskFile, Room, if_present};
use crate::store::pack::{self, PackId};

fn pack_named(name: &str) -> Option<PackId> {
    match Object::named(name)? {
        Object::Pack(pack) => Some(pack),
        Object::Bundle(_) => None,
    }
}

impl Disk for Bucket {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let Some(pack) = pack_named(name) else {
            return self.folder.open(name);
        };
        self.depot.find(pack)?;
        Ok(Arc::new(Pack {
            depot: self.depot.clone(),
            pack,
            writing: None,
        }))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.folder.create(name)?;
        let Some(pack) = pack_named(name) else {
            return Ok(file);
        };
        self.depot.holdings.lock().local.insert(pack);
        Ok(Arc::new(Pack {
            depot: self.depot.clone(),
            pack,
            writing: Some(file),
        }))
    }

    fn create_folder(&self, name: &str) -> io::Result<()> {
        self.folder.create_folder(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        pack_named(name).map_or_else(|| self.folder.remove(name), |pack| self.depot.remove(pack))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.folder.rename(from, to)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        if folder != pack::FOLDER {
            return self.folder.list(folder);
        }
        let name = |pack: PackId| pack.file().split_off(pack::FOLDER.len() + 1);
        Ok(self.depot.list().into_iter().map(name).collect())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.folder.sync_folder(folder)
    }

    fn usage(&self, name: &str) -> io::Result<u64> {
        self.folder.usage(name)
    }

    fn room(&self) -> io::Result<Room> {
        self.folder.room()
    }

    fn bucket(self: Arc<Self>) -> Option<Arc<Bucket>> {
        Some(self)
    }
}

/// A pack, wherever it is. Only the writer keeps a file open, so an evicted pack takes no room.
struct Pack {
    depot: Arc<Depot>,
    pack: PackId,
    writing: Option<Arc<dyn DiskFile>>,
}

impl Pack {
    fn either<T>(
        &self,
        in_folder: impl FnOnce(&dyn DiskFile) -> io::Result<T>,
        in_bucket: impl FnOnce(u64) -> io::Result<T>,
    ) -> io::Result<T> {
        if let Some(file) = &self.writing {
            return in_folder(&**file);
        }
        if let Whereabouts::Folder = self.depot.find(self.pack)?
            && let Some(file) = if_present(self.depot.folder.open(&self.pack.file()))?
        {
            return in_folder(&*file);
        }
        // Its upload may have ended just now.
        match self.depot.find(self.pack)? {
            Whereabouts::Bucket(size) => in_bucket(size),
            Whereabouts::Folder => Err(io::ErrorKind::NotFound.into()),
        }
    }

    fn change(
        &self,
        size: u64,
        how: impl FnOnce(&dyn DiskFile) -> io::Result<()>,
    ) -> io::Result<()> {
        self.depot.cache.reserve(self.pack, size);
        self.either(how, |_| Err(io::ErrorKind::ReadOnlyFilesystem.into()))
    }
}

impl DiskFile for Pack {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self.either(
            |file| file.read_at(buffer, offset).map(|()| None),
            |size| Ok(Some(size)),
        )? {
            Some(size) => self.depot.read_uploaded((self.pack, size), buffer, offset),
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
        self.depot.holdings.lock().unshared.insert(self.pack);
        (offset / BLOCK..(offset + len).div_ceil(BLOCK)).for_each(|number| {
            self.depot.cache.forget(Block {
                pack: self.pack,
                number,
            })
        });
        matches!(self.depot.find(self.pack), Ok(Whereabouts::Bucket(_)))
    }
}
