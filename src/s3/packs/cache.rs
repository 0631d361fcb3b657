//! The disk cache: blocks of uploaded packs, and whole packs that were written here.
//!
//! Its files are never synced and never trusted. A record that fails its checksum is fetched again.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Disk, if_present, reserve_of};
use crate::pack::PackId;

pub const DIRECTORY: &str = "cache";
pub const BLOCK: u64 = 1 << 20;

/// [`BLOCK`] bytes of a pack, or fewer at its end. They never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Block {
    pub pack: PackId,
    pub number: u64,
}

/// For each pack, a bit for each of its first 64 blocks that a cache has.
pub type Inventory = BTreeMap<PackId, u64>;

impl Block {
    pub fn offset(self) -> u64 {
        self.number * BLOCK
    }
}

/// A file of the cache: a pack, and the number of a block or `None` for all of it.
type Entry = (PackId, Option<u64>);

fn file_of(entry: Entry) -> String {
    match entry {
        (pack, Some(block)) => format!("{DIRECTORY}/{}-{block}", pack.0),
        (pack, None) => format!("{DIRECTORY}/{}", pack.0),
    }
}

fn entry_named(name: &str) -> Option<Entry> {
    let mut numbers = name.split('-').map(|number| number.parse().ok());
    let entry = (PackId(numbers.next()??), numbers.next().flatten());
    (file_of(entry) == format!("{DIRECTORY}/{name}")).then_some(entry)
}

/// Ends the name of a whole pack that is no part of the cache any more, and may be the last copy.
const SET_ASIDE: &str = ".kept";

/// A file with all of a pack.
pub struct WholePack {
    pub pack: PackId,
    pub name: String,
    pub is_set_aside: bool,
}

pub fn whole_packs(directory: &dyn Disk) -> io::Result<Vec<WholePack>> {
    let names = if_present(directory.list(DIRECTORY))?.unwrap_or_default();
    let whole = |name: &String| match entry_named(name.trim_end_matches(SET_ASIDE))? {
        (pack, None) => Some(WholePack {
            pack,
            name: format!("{DIRECTORY}/{name}"),
            is_set_aside: name.ends_with(SET_ASIDE),
        }),
        _ => None,
    };
    Ok(names.iter().filter_map(whole).collect())
}

/// Makes cached packs the directory's own again, for when these may be their last copies.
pub fn rescue(directory: &dyn Disk, is_lost: impl Fn(PackId) -> bool) -> io::Result<()> {
    for copy in whole_packs(directory)? {
        if is_lost(copy.pack) {
            directory.rename(&copy.name, &copy.pack.file())?;
        }
    }
    Ok(())
}

/// Keeps the blocks that were used last in files, up to a size.
pub struct BlockCache {
    directory: Arc<dyn Disk>,
    pub size: u64,
    /// Held while a file is renamed or removed, so that the directory and this agree.
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    /// The size of each, and when it was last used.
    entries: BTreeMap<Entry, (u64, u64)>,
    by_age: BTreeMap<u64, Entry>,
    clock: u64,
    bytes: u64,
    /// Capacity that is set aside for packs that are not uploaded, which count against the size too.
    reserved: HashMap<PackId, u64>,
    reserved_bytes: u64,
}

impl BlockCache {
    pub fn open(directory: Arc<dyn Disk>, size: u64) -> io::Result<BlockCache> {
        directory.create_dir(DIRECTORY)?;
        let mut names = directory.list(DIRECTORY)?;
        names.sort_unstable();
        let cache = BlockCache {
            directory,
            size,
            contents: Mutex::default(),
        };
        let mut contents = cache.contents.lock();
        for entry in names.iter().filter_map(|name| entry_named(name)) {
            contents.add(entry, cache.directory.open(&file_of(entry))?.size()?);
        }
        cache.trim(&mut contents);
        drop(contents);
        Ok(cache)
    }

    pub fn holds(&self, block: Block) -> bool {
        self.contents.lock().find(block).is_some()
    }

    /// The `most` packs that were used last.
    pub fn inventory(&self, most: usize) -> Inventory {
        let mut inventory = Inventory::new();
        for &(pack, block) in self.contents.lock().by_age.values().rev() {
            if inventory.len() == most && !inventory.contains_key(&pack) {
                break;
            }
            *inventory.entry(pack).or_default() |= match block {
                None => u64::MAX,
                Some(number @ ..64) => 1 << number,
                Some(_) => 0,
            };
        }
        inventory
    }

    /// Fills `buffer` from `offset` in the block. False if it is not here.
    pub fn read(&self, block: Block, offset: u64, buffer: &mut [u8]) -> bool {
        let mut contents = self.contents.lock();
        let Some(entry) = contents.find(block) else {
            return false;
        };
        contents.touch(entry);
        drop(contents);
        let offset = offset + if entry.1.is_none() { block.offset() } else { 0 };
        let read = self
            .directory
            .open(&file_of(entry))
            .and_then(|file| file.read_at(buffer, offset));
        if read.is_err() {
            self.remove(&mut self.contents.lock(), entry);
        }
        read.is_ok()
    }

    /// Only one thread at a time may insert a block. On a full disk nothing is kept.
    pub fn insert(&self, block: Block, bytes: &[u8]) {
        let entry = (block.pack, Some(block.number));
        let written = self
            .directory
            .create(&file_of(entry))
            .and_then(|file| file.write_at(bytes, 0));
        let mut contents = self.contents.lock();
        match written {
            Ok(()) => contents.add(entry, bytes.len() as u64),
            Err(_) => self.remove(&mut contents, entry),
        }
        self.trim(&mut contents);
    }

    /// Says how large a pack is that is not uploaded, or with 0 that it is gone.
    pub fn reserve(&self, pack: PackId, size: u64) {
        let mut contents = self.contents.lock();
        contents.reserve(pack, size);
        self.trim(&mut contents);
    }

    /// The bytes of all packs that are not uploaded.
    pub fn reserved(&self) -> u64 {
        self.contents.lock().reserved_bytes
    }

    /// Takes in a pack that has just been uploaded.
    pub fn adopt(&self, pack: PackId, size: u64) -> io::Result<()> {
        let mut contents = self.contents.lock();
        self.directory
            .rename(&pack.file(), &file_of((pack, None)))?;
        contents.reserve(pack, 0);
        contents.add((pack, None), size);
        self.trim(&mut contents);
        Ok(())
    }

    /// Drops the blocks with these bytes of a pack.
    pub fn forget_range(&self, pack: PackId, bytes: Range<u64>) {
        let mut contents = self.contents.lock();
        for number in bytes.start / BLOCK..bytes.end.div_ceil(BLOCK) {
            while let Some(entry) = contents.find(Block { pack, number }) {
                self.remove(&mut contents, entry);
            }
        }
    }

    pub fn forget_pack(&self, pack: PackId) {
        let mut contents = self.contents.lock();
        let of_the_pack = (pack, None)..=(pack, Some(u64::MAX));
        while let Some((&entry, _)) = contents.entries.range(of_the_pack.clone()).next() {
            self.remove(&mut contents, entry);
        }
    }

    /// The same for a pack that the bucket no longer has as it was. A whole copy stays for a repair.
    pub fn set_aside(&self, pack: PackId) {
        let (mut contents, name) = (self.contents.lock(), file_of((pack, None)));
        if contents.take((pack, None)).is_some() {
            // One that keeps its name is counted again at the next mount.
            let _ = self.directory.rename(&name, &(name.clone() + SET_ASIDE));
        }
        drop(contents);
        self.forget_pack(pack);
    }

    /// For a pack that has proved sound in the bucket.
    pub fn drop_set_aside(&self, pack: PackId) {
        let _ = self.directory.remove(&(file_of((pack, None)) + SET_ASIDE));
    }

    pub fn retain(&self, should_stay: impl Fn(PackId) -> bool) {
        let mut contents = self.contents.lock();
        let entries: Vec<Entry> = contents.entries.keys().copied().collect();
        for entry @ (pack, _) in entries {
            if !should_stay(pack) {
                self.remove(&mut contents, entry);
            }
        }
    }

    /// The cache also gives way before the disk is so full that the store would notice.
    fn trim(&self, contents: &mut Contents) {
        let lacking = self.directory.capacity().map_or(0, |space| {
            (3 * reserve_of(space)).saturating_sub(space.free)
        });
        let most = self
            .size
            .saturating_sub(contents.reserved_bytes)
            .min(contents.bytes.saturating_sub(lacking));
        while contents.bytes > most
            && let Some((_, &oldest)) = contents.by_age.first_key_value()
        {
            self.remove(contents, oldest);
        }
    }

    fn remove(&self, contents: &mut Contents, entry: Entry) {
        contents.take(entry);
        // One that stays is counted again at the next mount.
        let _ = self.directory.remove(&file_of(entry));
    }
}

impl Contents {
    fn find(&self, block: Block) -> Option<Entry> {
        [(block.pack, None), (block.pack, Some(block.number))]
            .into_iter()
            .find(|entry| self.entries.contains_key(entry))
    }

    fn add(&mut self, entry: Entry, size: u64) {
        self.take(entry);
        self.clock += 1;
        self.entries.insert(entry, (size, self.clock));
        self.by_age.insert(self.clock, entry);
        self.bytes += size;
    }

    fn take(&mut self, entry: Entry) -> Option<u64> {
        let (size, used) = self.entries.remove(&entry)?;
        self.by_age.remove(&used);
        self.bytes -= size;
        Some(size)
    }

    fn touch(&mut self, entry: Entry) {
        if let Some(size) = self.take(entry) {
            self.add(entry, size);
        }
    }

    fn reserve(&mut self, pack: PackId, size: u64) {
        let before = if size > 0 {
            self.reserved.insert(pack, size)
        } else {
            self.reserved.remove(&pack)
        };
        self.reserved_bytes = self.reserved_bytes + size - before.unwrap_or(0);
    }
}
