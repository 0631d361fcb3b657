//! Heals the packs of an open store from their parity, and keeps count.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::codec::Codec;
use super::id::{Location, PackId, Position};
use super::parity::rows::{ParityEntry, Policy};
use super::parity::{BLOCK, Index, Layout, ParityFile};
use super::reader::Packs;
use super::record::{Head, Record};
use super::storage::{LocalPacks, PackStorage};
use crate::disk::{DiskFile, if_present, is_bad_sector};

/// A pack or a record that parity could not make whole is not tried again for this long.
const RETRY_AFTER: Duration = Duration::from_secs(60);
const MOST_LOST_RECORDS: usize = 1024;
/// The most memory for blocks that could not be written back.
const MOST_PATCHED: usize = 48 << 20;
/// How much of a pack shows that its data does not compress.
const NOISE_SAMPLE: u64 = 2 << 20;

/// What has happened since it was last asked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Incidents {
    /// Reads of a pack or its parity that met an I/O error or a wrong checksum.
    pub read_errors: u64,
    pub healed_chunks: u64,
}

impl Incidents {
    pub const ONE_READ_ERROR: Incidents = Incidents {
        read_errors: 1,
        healed_chunks: 0,
    };
}

/// What parity has done about damage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Healed {
    Nothing,
    /// Reads are answered, and the disk still has the damage.
    InMemory,
    OnDisk,
}

/// Reads, protects and removes packs together with their parity.
pub struct Healer {
    packs: Arc<Packs>,
    /// `None` if the packs are in a bucket.
    directory: Option<Arc<LocalPacks>>,
    is_writable: bool,
    /// A pack's is held while its parity file is used, or it is removed.
    pack_locks: [Mutex<()>; 64],
    /// Taken after that of a pack. Held while healing, so that its memory is taken only once.
    state: Mutex<State>,
    incidents: Mutex<Incidents>,
}

#[derive(Default)]
struct State {
    given_up: HashMap<PackId, Instant>,
    /// Parity sees no damage in a record that was damaged before it was written.
    lost_records: HashMap<Position, Instant>,
    /// The packs that are read through blocks in memory, oldest first, with the size of those.
    patched: VecDeque<(PackId, usize)>,
    /// All that have been so, and are not mended on the disk.
    unmended: BTreeSet<PackId>,
}

impl Healer {
    pub fn new(packs: Arc<Packs>, directory: Option<Arc<LocalPacks>>, is_writable: bool) -> Healer {
        Healer {
            packs,
            directory,
            is_writable,
            pack_locks: std::array::from_fn(|_| Mutex::default()),
            state: Mutex::default(),
            incidents: Mutex::default(),
        }
    }

    fn lock(&self, pack: PackId) -> MutexGuard<'_, ()> {
        self.pack_locks[pack.0 as usize % self.pack_locks.len()].lock()
    }

    fn parity_of(&self, pack: PackId) -> Option<ParityFile<'_>> {
        Some(ParityFile {
            directory: self.directory.as_deref()?,
            context: self.packs.context(pack.start()),
        })
    }

    /// The size and the checksums that the pack's parity says it should have.
    pub(super) fn index_of(&self, pack: PackId) -> io::Result<Option<Index>> {
        self.parity_of(pack)
            .map_or(Ok(None), |parity| parity.index())
    }

    /// The same as [`Packs::read`], but damage is healed first if that can be done.
    pub fn read(&self, location: Location) -> io::Result<Option<Record>> {
        let first = self.packs.read(location);
        if !is_damage(&first) || self.directory.is_none() {
            return first;
        }
        let _pack = self.lock(location.at.pack);
        let mut state = self.state.lock();
        // Another reader may have healed it meanwhile.
        if let Ok(Some(record)) = self.packs.read(location) {
            return Ok(Some(record));
        }
        state
            .lost_records
            .retain(|_, at| at.elapsed() < RETRY_AFTER);
        if state.lost_records.contains_key(&location.at) {
            return first;
        }
        let last = match self.heal_locked(&mut state, location.at.pack)? {
            Some(file) => self.packs.read_in(&*file, location),
            None => self.packs.read(location),
        };
        if is_damage(&last) && state.lost_records.len() < MOST_LOST_RECORDS {
            state.lost_records.insert(location.at, Instant::now());
        }
        last
    }

    /// Reads the whole pack, and rebuilds what it can.
    pub fn heal(&self, pack: PackId) -> io::Result<Healed> {
        let _pack = self.lock(pack);
        let mut state = self.state.lock();
        Ok(match self.heal_locked(&mut state, pack)? {
            None => Healed::Nothing,
            Some(_) if state.unmended.contains(&pack) => Healed::InMemory,
            Some(_) => Healed::OnDisk,
        })
    }

    /// Returns the pack as it now reads, if any block was rebuilt.
    fn heal_locked(
        &self,
        state: &mut State,
        pack: PackId,
    ) -> io::Result<Option<Arc<dyn DiskFile>>> {
        state.given_up.retain(|_, at| at.elapsed() < RETRY_AFTER);
        let Some(parity) = self
            .parity_of(pack)
            .filter(|_| !state.given_up.contains_key(&pack))
        else {
            return Ok(None);
        };
        let Some(rebuilt) = parity.rebuild()? else {
            return Ok(None);
        };
        if rebuilt.has_losses {
            state.given_up.insert(pack, Instant::now());
        }
        let blocks = rebuilt.pack.blocks.len();
        if blocks == 0 {
            return Ok(None);
        }
        if !state.unmended.contains(&pack) {
            self.note(Incidents {
                read_errors: 1,
                healed_chunks: rebuilt.chunks,
            });
            tracing::warn!(
                "{pack} was damaged, and its parity has rebuilt {blocks} of its blocks; check the disk"
            );
        }
        state.patched.retain(|(other, _)| *other != pack);
        if self.is_writable && parity.write_back(&rebuilt.pack) {
            state.unmended.remove(&pack);
            self.packs.show(pack, None);
            return Ok(Some(rebuilt.pack));
        }
        state.unmended.insert(pack);
        state.patched.push_back((pack, blocks * BLOCK));
        self.packs.show(pack, Some(rebuilt.pack.clone()));
        while state.patched.len() > 1
            && state.patched.iter().map(|(_, bytes)| bytes).sum::<usize>() > MOST_PATCHED
            && let Some((oldest, _)) = state.patched.pop_front()
        {
            self.packs.show(oldest, None);
        }
        Ok(Some(rebuilt.pack))
    }

    /// Gives a closed pack of `size` bytes the parity that it should have, and no other. Returns the
    /// entry for that, which is true after [`Self::sync_parity`].
    pub fn protect(
        &self,
        pack: PackId,
        size: u64,
        policy: Policy,
    ) -> io::Result<Option<ParityEntry>> {
        let Some(parity) = self.parity_of(pack) else {
            return Ok(None);
        };
        let _pack = self.lock(pack);
        if policy.percent == 0 || size == 0 {
            parity.directory.remove_parity(pack)?;
            return Ok(None);
        }
        let found = parity.verify()?;
        let Some(mut is_of_pages) = if_present(self.holds_pages(pack))? else {
            return Ok(None);
        };
        // A pack whose first record is damaged must not lose its mirror for that.
        is_of_pages |= found.is_some_and(|found| found.percent == 100);
        let layout = Layout {
            pack_size: size,
            percent: policy.percent_for(is_of_pages),
        };
        if found != Some(layout) {
            self.replace_parity(pack, &parity, layout)?;
            if self.starts_with_noise(pack)? {
                // Fresh pages cost a writer of noise more than anything else, and it is seldom a base.
                self.packs.file(pack)?.leave_cache();
            }
        }
        Ok(Some(ParityEntry {
            percent: layout.percent,
            is_of_pages,
            bytes: layout.file_size(),
        }))
    }

    /// Heals first, since new parity would vouch for any damage that the old can still mend.
    fn replace_parity(&self, pack: PackId, parity: &ParityFile, layout: Layout) -> io::Result<()> {
        let healed = self.heal_locked(&mut self.state.lock(), pack)?;
        parity.write(&*healed.map_or_else(|| self.packs.file(pack), Ok)?, layout)
    }

    /// Makes the parity files of these packs durable, but for those that have been removed.
    pub fn sync_parity(&self, packs: &[PackId]) -> io::Result<()> {
        let Some(directory) = self.directory.as_ref().filter(|_| !packs.is_empty()) else {
            return Ok(());
        };
        for &pack in packs {
            if let Some(file) = if_present(directory.open_parity(pack))? {
                file.sync()?;
            }
        }
        directory.sync_names(packs)
    }

    /// Pages have packs of their own.
    fn holds_pages(&self, pack: PackId) -> io::Result<bool> {
        let first = self.packs.scan(pack.start())?.next_sound()?;
        Ok(first.is_some_and(|(_, record)| {
            record.head.chunks().iter().any(|head| !head.kind.is_data())
        }))
    }

    /// Whether a good part at the pack's front is stored as it was written.
    fn starts_with_noise(&self, pack: PackId) -> io::Result<bool> {
        let mut scan = self.packs.scan(pack.start())?;
        while let Some((location, record)) = scan.next_sound()? {
            let is_raw = matches!(&record.head, Head::Chunk(head) if head.codec == Codec::Raw);
            if !is_raw || location.end().offset >= NOISE_SAMPLE {
                return Ok(is_raw);
            }
        }
        Ok(false)
    }

    /// Checks the parity file of a pack of `size` bytes, and writes it anew if it is damaged and the
    /// store is writable. `None` if it is sound.
    pub fn scrub_parity(
        &self,
        pack: PackId,
        size: u64,
        entry: ParityEntry,
    ) -> io::Result<Option<Healed>> {
        let _pack = self.lock(pack);
        let Some(parity) = self.parity_of(pack) else {
            return Ok(None);
        };
        if parity.verify()?.is_some() || self.packs.size(pack)?.is_none() {
            return Ok(None);
        }
        self.note(Incidents::ONE_READ_ERROR);
        if !self.is_writable {
            return Ok(Some(Healed::Nothing));
        }
        tracing::warn!("the parity of {pack} was damaged, and is written anew; check the disk");
        let layout = Layout {
            pack_size: size,
            percent: entry.percent,
        };
        let written = self
            .replace_parity(pack, &parity, layout)
            .and_then(|()| self.sync_parity(&[pack]));
        Ok(Some(written.map_or(Healed::Nothing, |()| Healed::OnDisk)))
    }

    /// For a rebuild, which has no catalog to miss a pack in: makes whole those that are shorter than
    /// their parity says, and removes the parity of those that are gone for good.
    pub fn restore_lost_ends(&self) -> io::Result<()> {
        let Some(directory) = &self.directory else {
            return Ok(());
        };
        for pack in directory.list_parity()? {
            let expected = self.index_of(pack)?.map(|index| index.layout.pack_size);
            if self.packs.size(pack)? < expected {
                self.heal(pack)?;
            }
            if self.packs.size(pack)?.is_none() {
                directory.remove_parity(pack)?;
            }
        }
        Ok(())
    }

    /// Removes a pack and its parity.
    pub fn remove(&self, pack: PackId) -> io::Result<()> {
        let _pack = self.lock(pack);
        self.state.lock().unmended.remove(&pack);
        if let Some(directory) = &self.directory {
            directory.remove_parity(pack)?;
        }
        self.packs.remove(pack)
    }

    /// The packs that parity makes readable, and that are still damaged on the disk.
    pub fn unmended(&self) -> Vec<PackId> {
        self.state.lock().unmended.iter().copied().collect()
    }

    pub fn note(&self, more: Incidents) {
        let mut incidents = self.incidents.lock();
        incidents.read_errors += more.read_errors;
        incidents.healed_chunks += more.healed_chunks;
    }

    pub fn take_incidents(&self) -> Incidents {
        std::mem::take(&mut self.incidents.lock())
    }
}

fn is_damage(read: &io::Result<Option<Record>>) -> bool {
    match read {
        Ok(record) => record.is_none(),
        Err(error) => {
            is_bad_sector(error)
                || matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
                )
        }
    }
}
