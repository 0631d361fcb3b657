//! Packs: append-only files of records. Read in order, they are also the log of commits.

pub mod codec;
pub mod record;
mod scan;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, DiskFile, if_present};
use record::{Context, MAX_RECORD, Record};
pub use scan::{Found, Scan};
pub use writer::Writer;

pub const DIRECTORY: &str = "packs";
/// Well under the usual limit of 1,024 descriptors.
const MOST_OPEN: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PackId(pub u64);

impl PackId {
    pub fn file(self) -> String {
        format!("{DIRECTORY}/{:08}.pack", self.0)
    }

    pub fn start(self) -> Position {
        Position {
            pack: self,
            offset: 0,
        }
    }

    pub fn next(self) -> PackId {
        PackId(self.0 + 1)
    }
}

impl fmt::Display for PackId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub pack: PackId,
    pub offset: u64,
}

/// Where a record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub at: Position,
    pub len: u32,
}

impl Location {
    pub fn end(self) -> Position {
        Position {
            offset: self.at.offset.saturating_add(self.len.into()),
            ..self.at
        }
    }
}

pub struct Packs {
    disk: Arc<dyn Disk>,
    salt: [u8; 16],
    /// Held while a pack is opened or removed, so that no removed pack stays open and takes space.
    open: Mutex<HashMap<PackId, Arc<dyn DiskFile>>>,
}

impl Packs {
    pub fn new(disk: Arc<dyn Disk>, salt: [u8; 16]) -> Packs {
        Packs {
            disk,
            salt,
            open: Mutex::default(),
        }
    }

    /// The packs on the disk, in order.
    pub fn list(&self) -> io::Result<Vec<PackId>> {
        Packs::list_in(&*self.disk)
    }

    pub fn list_in(disk: &dyn Disk) -> io::Result<Vec<PackId>> {
        let names = if_present(disk.list(DIRECTORY))?.unwrap_or_default();
        let pack_named = |name: &String| {
            let pack = PackId(name.strip_suffix(".pack")?.parse().ok()?);
            (pack.0 < u64::MAX - 1 && pack.file() == format!("{DIRECTORY}/{name}")).then_some(pack)
        };
        let mut packs: Vec<PackId> = names.iter().filter_map(pack_named).collect();
        packs.sort_unstable();
        Ok(packs)
    }

    pub fn file(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>> {
        let mut open = self.open.lock();
        if let Some(file) = open.get(&pack) {
            return Ok(file.clone());
        }
        if open.len() >= MOST_OPEN {
            open.retain(|_, _| fastrand::bool());
        }
        let file = self.disk.open(&pack.file())?;
        open.insert(pack, file.clone());
        Ok(file)
    }

    /// The length of a pack, or `None` if it is missing.
    pub fn size(&self, pack: PackId) -> io::Result<Option<u64>> {
        if_present(self.disk.open(&pack.file()))?
            .map(|file| file.size())
            .transpose()
    }

    /// `None` if what is there is no sound record.
    pub fn read(&self, place: Location) -> io::Result<Option<Record>> {
        if place.len as usize > MAX_RECORD {
            return Ok(None);
        }
        let file = self.file(place.at.pack)?;
        let read = || {
            let mut bytes = vec![0; place.len as usize];
            file.read_at(&mut bytes, place.at.offset)?;
            Ok(Record::parse(bytes, self.context(place.at)))
        };
        match read() {
            Ok(None) if file.forget_cached(place.at.offset, place.len.into()) => read(),
            result => result,
        }
    }

    pub fn remove(&self, pack: PackId) -> io::Result<()> {
        // Closing a removed file frees its blocks, which is slow: that happens outside the lock.
        let _file = self.file(pack);
        let mut open = self.open.lock();
        open.remove(&pack);
        if_present(self.disk.remove(&pack.file())).map(drop)
    }

    fn context(&self, at: Position) -> Context {
        Context {
            salt: self.salt,
            at,
        }
    }
}
