//! The directory and the bucket as one storage, so that the store need not know where a pack is.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::cache::{BLOCK, Block};
use super::fetch::Fetcher;
use super::scattered::Scattered;
use super::tiers::{Tier, Tiers};
use crate::base::Result;
use crate::disk::{DiskFile, if_present};
use crate::pack::{self, Announced, Condition, Location, PackId, PackStorage};
use crate::s3::address::Object;
use crate::s3::client::Client;
use crate::s3::error::{self, Error};
use crate::s3::root;
use crate::s3::stamp::Listing;

/// All packs of a store in a bucket.
#[derive(Clone)]
pub struct TieredPacks {
    client: Arc<Client>,
    pub tiers: Arc<Tiers>,
    pub fetcher: Arc<Fetcher>,
    scattered: Arc<Scattered>,
    /// Held while a page is listed, which answers for the packs that other workers ask about too.
    listing: Arc<Mutex<()>>,
}

/// A pack, wherever it is. Only the writer keeps a file open, so an evicted pack takes no space.
struct PackFile {
    packs: TieredPacks,
    pack: PackId,
    writing: Option<Arc<dyn DiskFile>>,
}

/// Where a pack's bytes are at this moment.
enum Source {
    File(Arc<dyn DiskFile>),
    Bucket { size: u64 },
}

impl TieredPacks {
    pub fn new(client: Arc<Client>, tiers: Tiers) -> TieredPacks {
        let tiers = Arc::new(tiers);
        TieredPacks {
            fetcher: Arc::new(Fetcher::new(client.clone(), tiers.clone())),
            scattered: Arc::new(Scattered::new(client.clone())),
            client,
            tiers,
            listing: Arc::default(),
        }
    }

    /// Takes in a listing that should show `expected`, which were uploaded before it began.
    pub fn compare_with(&self, listing: &Listing, expected: &[PackId]) -> error::Result<()> {
        for (&object, &stamp) in listing {
            if let Object::Pack(pack) = object {
                self.tiers.compare(pack, Some(stamp));
            }
        }
        for &pack in expected {
            // A proxy's page can pass for an empty listing, so only the server's word counts.
            if !listing.contains_key(&Object::Pack(pack)) {
                let found = self.client.stamp_of(Object::Pack(pack))?;
                self.tiers.compare(pack, found);
            }
        }
        Ok(())
    }

    /// Lists the pack with those that follow it, since duplicates arrive in the order of old data.
    /// In an outage it counts as unchanged, or each duplicate would fill the cache.
    fn look_up(&self, pack: PackId) -> Condition {
        let _listing = self.listing.lock();
        if let Some(condition) = self.tiers.condition(pack) {
            return condition;
        }
        if self.client.is_down() {
            return Condition::Unchanged;
        }
        let listed = self.client.list_from(Object::Pack(pack));
        match listed.and_then(|listing| self.compare_with(&listing, &[pack])) {
            Ok(()) => self.tiers.condition(pack).unwrap_or(Condition::Unknown),
            Err(Error::Unreachable(..)) => Condition::Unchanged,
            Err(_) => Condition::Unknown,
        }
    }

    fn source(&self, pack: PackId) -> io::Result<Source> {
        if let Tier::Directory = self.tiers.find(pack)?
            && let Some(file) = if_present(self.tiers.directory.open(&pack.file()))?
        {
            return Ok(Source::File(file));
        }
        // Its upload may have ended just now.
        match self.tiers.find(pack)? {
            Tier::Bucket { size } => Ok(Source::Bucket { size }),
            Tier::Directory => Err(io::ErrorKind::NotFound.into()),
        }
    }
}

impl PackStorage for TieredPacks {
    fn open(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>> {
        self.source(pack)?;
        Ok(Arc::new(PackFile {
            packs: self.clone(),
            pack,
            writing: None,
        }))
    }

    fn create(&self, pack: PackId) -> io::Result<Arc<dyn DiskFile>> {
        let file = self.tiers.directory.create(&pack.file())?;
        self.tiers.catalog.lock().local.insert(pack);
        Ok(Arc::new(PackFile {
            packs: self.clone(),
            pack,
            writing: Some(file),
        }))
    }

    fn remove(&self, pack: PackId) -> io::Result<()> {
        self.tiers.remove(pack)
    }

    fn sync_names(&self, _packs: &[PackId]) -> io::Result<()> {
        self.tiers.directory.sync_dir(pack::DIRECTORY)
    }

    /// Only checks and repairs ask for this, so it looks at what the bucket really has.
    fn list(&self, first: PackId) -> io::Result<Vec<PackId>> {
        if !self.client.is_down() {
            self.look_again()?;
        }
        let mut packs = self.tiers.list();
        packs.retain(|&pack| pack >= first);
        Ok(packs)
    }

    fn is_at_hand(&self, pack: PackId) -> bool {
        !self.client.is_down() || !matches!(self.tiers.find(pack), Ok(Tier::Bucket { .. }))
    }

    /// Peers lend whole blocks, which cost the bucket nothing.
    fn announce(&self, records: &mut dyn Iterator<Item = Location>) -> Announced {
        if self.client.is_down() || self.reads_from_others() {
            return Box::new(());
        }
        let is_away = |record: &Location| {
            let (pack, end) = (record.at.pack, record.end().offset);
            let mut blocks = record.at.offset / BLOCK..end.div_ceil(BLOCK);
            matches!(self.tiers.find(pack), Ok(Tier::Bucket { size }) if end <= size)
                && !blocks.all(|number| self.fetcher.expects(Block { pack, number }))
        };
        Box::new(self.scattered.announce(records.filter(is_away).collect()))
    }

    fn look_again(&self) -> io::Result<()> {
        let uploaded = self.tiers.uploaded();
        if !uploaded.is_empty() {
            self.compare_with(&self.client.list_directory(pack::DIRECTORY)?, &uploaded)?;
        }
        Ok(())
    }

    fn condition(&self, pack: PackId) -> Condition {
        (self.tiers.condition(pack)).unwrap_or_else(|| self.look_up(pack))
    }

    fn report_sound(&self, pack: PackId) {
        self.tiers.note_sound(pack);
    }

    fn report_damage(&self, pack: PackId) {
        self.tiers.note_damage(pack);
    }

    fn reads_from_others(&self) -> bool {
        self.fetcher.peers.get().is_some()
    }

    fn drop_copies(&self) -> Result<()> {
        // In an outage the cache is all that there is, so it stays unless the bucket answers.
        self.client.get(root::NAME)?;
        // This sets aside the copies of packs that the bucket has lost.
        self.look_again()?;
        self.fetcher.distrust_peers(self.tiers.uploaded());
        self.tiers.cache.retain(|_| false);
        Ok(())
    }
}

impl PackFile {
    fn source(&self) -> io::Result<Source> {
        match &self.writing {
            Some(file) => Ok(Source::File(file.clone())),
            None => self.packs.source(self.pack),
        }
    }

    /// The file, with space for `size` bytes of it set aside in the cache.
    fn to_change(&self, size: u64) -> io::Result<Arc<dyn DiskFile>> {
        let Source::File(file) = self.source()? else {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        };
        self.packs.tiers.cache.reserve(self.pack, size);
        Ok(file)
    }
}

impl DiskFile for PackFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self.source()? {
            Source::File(file) => file.read_at(buffer, offset),
            Source::Bucket { .. } if self.packs.scattered.read(self.pack, buffer, offset) => Ok(()),
            Source::Bucket { size } => self.packs.fetcher.read(self.pack, size, buffer, offset),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let file = self.to_change(offset + bytes.len() as u64)?;
        file.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        match self.source()? {
            Source::File(file) => file.size(),
            Source::Bucket { size } => Ok(size),
        }
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.to_change(size)?.resize(size)
    }

    fn sync(&self) -> io::Result<()> {
        match self.source()? {
            Source::File(file) => file.sync(),
            Source::Bucket { .. } => Ok(()),
        }
    }

    fn start_sync(&self, offset: u64, len: u64) {
        if let Some(file) = &self.writing {
            file.start_sync(offset, len);
        }
    }

    fn forget_cached(&self, offset: u64, len: u64) -> bool {
        let TieredPacks { tiers, fetcher, .. } = &self.packs;
        fetcher.distrust_peers([self.pack]);
        self.packs.scattered.forget(self.pack);
        tiers.cache.forget_range(self.pack, offset..offset + len);
        matches!(tiers.find(self.pack), Ok(Tier::Bucket { .. }))
    }
}
