//! Where packs are kept: the trait, and its implementation for a store's own directory.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::id::{DIRECTORY, Location, PackId};
use crate::base::Result;
use crate::disk::{Disk, DiskFile, if_present};

const PACKS_PER_DIRECTORY: u64 = 4096;
/// The extensions of a pack's files.
const PACK: &str = "pack";
const PARITY: &str = "parity";

/// Keeps announced records at hand until it is dropped.
pub type Announced = Box<dyn Send>;

/// What a pack's storage can tell of it without reading it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Unknown,
    /// It is the one that was stored.
    Unchanged,
    /// Someone has stored it again, with the same bytes or with others.
    Replaced,
    /// It is missing, has another size, or has failed a read.
    Damaged,
}

/// Keeps a store's packs. The methods with a body matter only where packs are far away.
pub trait PackStorage: Send + Sync {
    fn open(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>>;
    fn create(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>>;
    /// One that is missing is no error.
    fn remove(&self, pack: PackId) -> io::Result<()>;
    /// Makes it durable that these packs were created or removed.
    #[track_caller]
    fn sync_names(&self, packs: &[PackId]) -> io::Result<()>;
    /// The packs from `first` on, in order.
    fn list(&self, first: PackId) -> io::Result<Vec<PackId>>;

    /// False while reading the pack would have to wait out an outage.
    fn is_at_hand(&self, _pack: PackId) -> bool {
        true
    }

    /// Hears which records are about to be read.
    fn announce(&self, _records: &mut dyn Iterator<Item = Location>) -> Announced {
        Box::new(())
    }

    /// Brings what is known of all packs' sizes and conditions up to date.
    fn look_again(&self) -> io::Result<()> {
        Ok(())
    }

    /// What can be told of the pack unread, where each read of it is costly.
    fn condition(&self, _pack: PackId) -> Condition {
        Condition::Unknown
    }

    /// Hears that a pack which was [`Condition::Replaced`] holds only sound records.
    fn report_sound(&self, _pack: PackId) {}

    fn report_damage(&self, _pack: PackId) {}

    /// Whether reads may be served by someone who can forge a record's checksum.
    fn reads_from_others(&self) -> bool {
        false
    }

    /// Makes the next reads show the packs themselves, and no copies of them.
    fn drop_copies(&self) -> Result<()> {
        Ok(())
    }
}

/// How packs are spread over directories.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PackLayout {
    /// For a directory that never holds many.
    Flat,
    /// Each 4,096 packs after the first have a subdirectory. Those that a store had before it
    /// used subdirectories stay where they are.
    Nested,
}

/// The packs in a store's own directory.
pub struct LocalPacks {
    disk: Arc<dyn Disk>,
    layout: PackLayout,
}

impl LocalPacks {
    pub fn new(disk: Arc<dyn Disk>, layout: PackLayout) -> LocalPacks {
        LocalPacks { disk, layout }
    }

    fn subdirectory(&self, pack: PackId) -> Option<String> {
        let number = pack.0 / PACKS_PER_DIRECTORY;
        (self.layout == PackLayout::Nested && number > 0).then(|| format!("{DIRECTORY}/{number}"))
    }

    /// Runs `call` on the pack's name, and on its flat one if it is not found under that.
    fn find<T>(&self, pack: PackId, call: impl Fn(&str) -> io::Result<T>) -> io::Result<T> {
        let nested = self
            .subdirectory(pack)
            .map(|_| if_present(call(&self.name_of(pack, PACK))));
        match nested.transpose()?.flatten() {
            Some(found) => Ok(found),
            None => call(&pack.file()),
        }
    }

    /// The packs in a store's directory from `first` on, in order.
    pub fn list_in(disk: &dyn Disk, first: PackId) -> io::Result<Vec<PackId>> {
        LocalPacks::list_named(disk, first, PACK)
    }

    /// The packs from `first` on that have a file with this extension, in order.
    fn list_named(disk: &dyn Disk, first: PackId, extension: &str) -> io::Result<Vec<PackId>> {
        let mut names = if_present(disk.list(DIRECTORY))?.unwrap_or_default();
        let subdirectories: Vec<u64> = names.iter().filter_map(|name| name.parse().ok()).collect();
        for number in subdirectories {
            if number >= first.0 / PACKS_PER_DIRECTORY {
                names.extend(
                    if_present(disk.list(&format!("{DIRECTORY}/{number}")))?.unwrap_or_default(),
                );
            }
        }
        let packs = names.iter().filter_map(|name| pack_named(name, extension));
        let mut packs: Vec<PackId> = packs.filter(|&pack| pack >= first).collect();
        packs.sort_unstable();
        packs.dedup();
        Ok(packs)
    }

    /// Where a file of the pack is made.
    fn name_of(&self, pack: PackId, extension: &str) -> String {
        let directory = self.subdirectory(pack).unwrap_or(DIRECTORY.into());
        format!("{directory}/{:08}.{extension}", pack.0)
    }

    fn create_file(&self, pack: PackId, extension: &str) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(directory) = self.subdirectory(pack) {
            self.disk.create_dir(&directory)?;
        }
        self.disk.create(&self.name_of(pack, extension))
    }

    pub(super) fn open_parity(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>> {
        self.disk.open(&self.name_of(pack, PARITY))
    }

    pub(super) fn create_parity(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>> {
        self.create_file(pack, PARITY)
    }

    pub(super) fn remove_parity(&self, pack: PackId) -> io::Result<()> {
        if_present(self.disk.remove(&self.name_of(pack, PARITY))).map(drop)
    }

    pub(super) fn list_parity(&self) -> io::Result<Vec<PackId>> {
        LocalPacks::list_named(&*self.disk, PackId(0), PARITY)
    }
}

fn pack_named(name: &str, extension: &str) -> Option<PackId> {
    let number = name.strip_suffix(extension)?.strip_suffix('.')?;
    let pack = PackId(number.parse().ok()?);
    (pack.0 < u64::MAX - 1 && format!("{:08}", pack.0) == number).then_some(pack)
}

impl PackStorage for LocalPacks {
    fn open(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>> {
        self.find(pack, |name| self.disk.open(name))
    }

    fn create(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>> {
        self.create_file(pack, PACK)
    }

    fn remove(&self, pack: PackId) -> io::Result<()> {
        if_present(self.find(pack, |name| self.disk.remove(name)))?;
        Ok(())
    }

    fn sync_names(&self, packs: &[PackId]) -> io::Result<()> {
        let subdirectories: BTreeSet<_> = packs
            .iter()
            .filter_map(|&pack| self.subdirectory(pack))
            .collect();
        for directory in subdirectories {
            if_present(self.disk.sync_dir(&directory))?;
        }
        self.disk.sync_dir(DIRECTORY)
    }

    fn list(&self, first: PackId) -> io::Result<Vec<PackId>> {
        LocalPacks::list_in(&*self.disk, first)
    }
}
