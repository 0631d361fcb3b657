//! Reads records, through a bounded cache of open packs.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::RwLock;
use quick_cache::sync::Cache;

use super::id::{Location, PackId, Position};
use super::record::{Context, MAX_RECORD, Record};
use super::scan::Scan;
use super::storage::PackStorage;
use crate::crypto::Cipher;
use crate::disk::{DiskFile, Shadow, if_present};

const MOST_OPEN: u64 = 4096;

/// Lets this process open as many files as its hard limit allows.
pub fn raise_open_file_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // If this fails, `Packs` lives within the old limit.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// A store's packs, for reading and removing.
pub struct Packs {
    pub storage: Arc<dyn PackStorage>,
    salt: [u8; 16],
    cipher: Option<Arc<Cipher>>,
    open: Cache<PackId, Arc<dyn DiskFile>>,
    /// The packs whose ends only the log has, or whose damaged blocks are rebuilt only in memory.
    stand_ins: RwLock<HashMap<PackId, Arc<dyn DiskFile>>>,
}

impl Packs {
    pub fn new(
        storage: Arc<dyn PackStorage>,
        salt: [u8; 16],
        cipher: Option<Arc<Cipher>>,
    ) -> Packs {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
        let open = Cache::new((limit / 4).clamp(1, MOST_OPEN) as usize);
        Packs {
            storage,
            salt,
            cipher,
            open,
            stand_ins: RwLock::default(),
        }
    }

    /// All packs, in order.
    pub fn list(&self) -> io::Result<Vec<PackId>> {
        self.storage.list(PackId(0))
    }

    pub fn file(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>> {
        self.open.get_or_insert_with(&pack, || {
            if let Some(file) = self.stand_ins.read().get(&pack) {
                return Ok(file.clone());
            }
            match self.storage.open(pack) {
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                    self.open.retain(|_, _| false);
                    self.storage.open(pack)
                }
                opened => opened,
            }
        })
    }

    /// Has a pack read as if `bytes` were written at `at`, and leaves its file alone.
    pub fn complete_in_memory(&self, at: Position, bytes: &[u8]) -> io::Result<()> {
        if !self.stand_ins.read().contains_key(&at.pack) {
            let shadow = Shadow::over(self.storage.open(at.pack)?)?;
            self.show(at.pack, Some(Arc::new(shadow)));
        }
        self.file(at.pack)?.write_at(bytes, at.offset)
    }

    /// Has a pack read as `file` shows it, or with none as it is on the disk.
    pub(super) fn show(&self, pack: PackId, file: Option<Arc<dyn DiskFile>>) {
        match file {
            Some(file) => self.stand_ins.write().insert(pack, file),
            None => self.stand_ins.write().remove(&pack),
        };
        self.open.remove(&pack);
    }

    /// The length of a pack, or `None` if it is missing.
    pub fn size(&self, pack: PackId) -> io::Result<Option<u64>> {
        let stand_in = self.stand_ins.read().get(&pack).cloned();
        let file = stand_in.map_or_else(|| self.storage.open(pack), Ok);
        if_present(file)?.map(|file| file.size()).transpose()
    }

    /// `None` if what is there is no sound record.
    pub fn read(&self, location: Location) -> io::Result<Option<Record>> {
        self.read_in(&*self.file(location.at.pack)?, location)
    }

    pub(super) fn read_in(
        &self,
        file: &dyn DiskFile,
        location: Location,
    ) -> io::Result<Option<Record>> {
        if location.len as usize > MAX_RECORD {
            return Ok(None);
        }
        let read = || {
            let mut bytes = vec![0; location.len as usize];
            file.read_at(&mut bytes, location.at.offset)?;
            Ok(Record::parse(bytes, &self.context(location.at)))
        };
        match read() {
            Ok(None) if file.forget_cached(location.at.offset, location.len.into()) => read(),
            result => result,
        }
    }

    pub fn scan(&self, from: Position) -> io::Result<Scan> {
        Scan::new(self.file(from.pack)?, self.context(from))
    }

    pub(super) fn remove(&self, pack: PackId) -> io::Result<()> {
        self.storage.remove(pack)?;
        // An open file would keep its blocks.
        self.show(pack, None);
        Ok(())
    }

    pub fn is_encrypted(&self) -> bool {
        self.cipher.is_some()
    }

    pub fn context(&self, at: Position) -> Context {
        Context {
            cipher: self.cipher.clone(),
            salt: self.salt,
            at,
        }
    }
}
