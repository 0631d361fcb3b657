//! A disk in memory that fails on demand, and keeps an image of itself from before each change.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind::NotFound};
use std::panic::Location;
use std::sync::Arc;

use dedupfs::crypto::Cipher;
use dedupfs::disk::{Capacity, Disk, DiskFile};
use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::image::{Entry, Image, directory_of};
use super::nonces;

/// Files take space in units so large that the metadata always looks worth shrinking.
const CLUSTER: u64 = 512 << 10;

/// A place in the source that syncs, and what it syncs.
pub type SyncSite = (&'static Location<'static>, &'static str);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// One call fails with this errno. A write does a part of its work, and a sync loses some.
    Once(i32),
    /// The same for a sync. The calls before it count only if they are syncs.
    Sync(i32),
    /// No more space is to be had, though the disk still claims to have some.
    Full,
    /// The disk claims to have no space, though writes succeed.
    Crowded,
    /// One write panics.
    Panic,
    /// Every call fails, as the process is no more.
    Dead,
}

/// The disk just before a change.
pub struct Cut {
    pub image: Image,
    pub next: Call,
    /// How many changes ago a sync was ignored.
    pub since_ignored: Option<usize>,
}

#[derive(Default)]
pub struct State {
    pub image: Image,
    /// `None` while nobody wants them.
    pub cuts: Option<Vec<Cut>>,
    /// It strikes after this many more calls.
    pub fault: Option<(Fault, usize)>,
    pub has_struck: bool,
    /// Writes fail once the files take this much. `None` for a disk that never fills.
    pub size: Option<u64>,
    pub ignored: Option<SyncSite>,
    pub since_ignored: Option<usize>,
    pub sites: BTreeSet<SyncSite>,
}

#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

struct Handle(SimulatedDisk, usize);

#[derive(Clone, Copy, PartialEq)]
pub enum Call {
    Read,
    Write,
    /// A change that needs no space.
    Change,
    Sync,
    SyncDir,
}

impl Call {
    pub fn is_sync(self) -> bool {
        matches!(self, Call::Sync | Call::SyncDir)
    }
}

impl SimulatedDisk {
    pub fn holding(image: Image) -> SimulatedDisk {
        SimulatedDisk(Arc::new(Mutex::new(State {
            image,
            ..State::default()
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn image(&self) -> Image {
        self.state().image.clone()
    }

    pub fn shared(&self) -> Arc<dyn Disk> {
        Arc::new(self.clone())
    }

    pub fn fail(&self, fault: Fault, after: usize) {
        self.state().fault = Some((fault, after));
    }

    fn begin(&self, call: Call) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        state.begin(call).map(|()| state)
    }
}

impl State {
    fn begin(&mut self, call: Call) -> io::Result<()> {
        if let Some(cuts) = self.cuts.as_mut().filter(|_| call != Call::Read) {
            let (image, since_ignored) = (self.image.clone(), self.since_ignored);
            cuts.push(Cut {
                image,
                next: call,
                since_ignored,
            });
            self.since_ignored = since_ignored.map(|changes| changes + 1);
        }
        let errno = match &mut self.fault {
            Some((Fault::Sync(_), _)) if !call.is_sync() => return Ok(()),
            Some((_, calls @ 1..)) => {
                *calls -= 1;
                return Ok(());
            }
            Some((Fault::Dead, _)) => return Err(io::Error::from_raw_os_error(libc::EIO)),
            Some((Fault::Full, _)) if call == Call::Write => libc::ENOSPC,
            &mut Some((Fault::Once(errno) | Fault::Sync(errno), _))
                if call != Call::Read || errno == libc::EIO =>
            {
                self.fault = None;
                errno
            }
            Some((Fault::Panic, _)) if call == Call::Write => {
                self.fault = None;
                panic!("a panic that the test asked for");
            }
            _ => return Ok(()),
        };
        self.has_struck = true;
        Err(io::Error::from_raw_os_error(errno))
    }

    fn obeys(&mut self, site: SyncSite) -> bool {
        self.sites.insert(site);
        if self.ignored == Some(site) {
            self.since_ignored = Some(0);
        }
        self.ignored != Some(site)
    }

    fn entry(&self, name: &str) -> io::Result<Entry> {
        let root = name.is_empty().then_some(Entry::Directory);
        self.image
            .names
            .get(name)
            .copied()
            .or(root)
            .ok_or(NotFound.into())
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        match self.begin(Call::Read)?.entry(name)? {
            Entry::File(number) => Ok(Arc::new(Handle(self.clone(), number))),
            Entry::Directory => Err(io::ErrorKind::IsADirectory.into()),
        }
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.begin(Call::Write)?;
        state.entry(directory_of(name))?;
        let Ok(Entry::File(number)) = state.entry(name) else {
            let number = state.image.files.len();
            state.image.files.push(Arc::default());
            state.image.rename(&[(name, Some(Entry::File(number)))]);
            return Ok(Arc::new(Handle(self.clone(), number)));
        };
        state.image.file(number).resize(0);
        Ok(Arc::new(Handle(self.clone(), number)))
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        self.begin(Call::Write)?
            .image
            .rename(&[(name, Some(Entry::Directory))]);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.state().entry(name)?;
        self.begin(Call::Change)?.image.remove(name);
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let entry = self.state().entry(from)?;
        self.begin(Call::Change)?
            .image
            .rename(&[(from, None), (to, Some(entry))]);
        Ok(())
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        let state = self.begin(Call::Read)?;
        state.entry(directory)?;
        let names = state
            .image
            .names
            .keys()
            .filter(|name| directory_of(name) == directory);
        Ok(names
            .map(|name| name[directory.len()..].trim_start_matches('/').to_owned())
            .collect())
    }

    fn sync_dir(&self, directory: &str) -> io::Result<()> {
        let mut state = self.begin(Call::SyncDir)?;
        if state.obeys((Location::caller(), "directory")) {
            state.image.sync_dir(directory);
        }
        Ok(())
    }

    fn usage(&self, name: &str) -> io::Result<u64> {
        let image = &self.begin(Call::Read)?.image;
        let within = image
            .names
            .iter()
            .filter(|(found, _)| name.is_empty() || *found == name || directory_of(found) == name);
        let usage = |(_, entry): (_, &Entry)| match entry {
            Entry::File(number) => image.files[*number].size.next_multiple_of(CLUSTER),
            Entry::Directory => 0,
        };
        Ok(within.map(usage).sum())
    }

    fn cipher(&self) -> Option<Arc<Cipher>> {
        self.state()
            .image
            .is_encrypted
            .then(|| nonces::CIPHER.clone())
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let mut state = self.state();
        let is_crowded = matches!(state.fault, Some((Fault::Crowded, _)));
        state.has_struck |= is_crowded;
        let total = state.size.unwrap_or(1 << 40);
        Ok(Capacity {
            total,
            free: if is_crowded {
                0
            } else {
                total.saturating_sub(state.image.used())
            },
            root_reserve: 0,
        })
    }
}

impl DiskFile for Handle {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let file = &self.0.begin(Call::Read)?.image.files[self.1];
        if offset.saturating_add(buffer.len() as u64) > file.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if file.is_unreadable(offset, buffer.len()) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        file.read(buffer, offset);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.0.state();
        if state.image.is_encrypted && !state.image.is_damaged {
            nonces::note_write(&state.image, self.1, bytes, offset);
        }
        let fitting = state.image.files[self.1].space_at(offset, bytes.len());
        let needed = (bytes.len() - fitting) as u64;
        if needed > 0
            && state
                .size
                .is_some_and(|size| state.image.used() + needed > size)
        {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        let result = state.begin(if fitting < bytes.len() {
            Call::Write
        } else {
            Call::Change
        });
        let written = match (&result, state.fault) {
            (Ok(()), _) => bytes.len(),
            (_, Some((Fault::Dead, _))) => 0,
            (_, Some((Fault::Full, _))) => fitting,
            _ => bytes.len() * 3 / 4,
        };
        if written > 0 {
            state.image.file(self.1).write(&bytes[..written], offset);
        }
        result
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.begin(Call::Read)?.image.files[self.1].size)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.0.begin(Call::Change)?.image.file(self.1).resize(size);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.state();
        let result = state.begin(Call::Sync);
        if result.is_err() {
            // As on Linux, the next sync finds nothing left to do and succeeds.
            let file = state.image.file(self.1);
            file.lose(0.5, &mut Rng::with_seed(file.size));
        } else if state.obeys((Location::caller(), "file")) {
            state.image.file(self.1).sync();
        }
        result
    }
}
