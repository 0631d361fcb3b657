//! A disk that counts what passes through it to another, and can hold calls back.

use std::io;
use std::sync::Arc;

use dedupfs::crypto::Cipher;
use dedupfs::disk::{Capacity, Disk, DiskFile};
use parking_lot::{Condvar, Mutex};

/// A spinning disk reaches this far ahead sooner by reading on than by seeking.
const NEAR: u64 = 256 << 10;

/// What a disk has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub calls: u64,
    pub read: u64,
    pub read_from_packs: u64,
    pub written: u64,
    pub pack_syncs: u64,
    /// Reads that do not follow the one before, as if nothing were cached.
    pub seeks: u64,
}

#[derive(Clone)]
pub struct CountingDisk {
    inner: Arc<dyn Disk>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    counts: Counts,
    /// The file and the end of the last read.
    head: (Arc<str>, u64),
    /// The name of the thread whose reads and writes of a file wait, and the file's.
    stalled: Option<(&'static str, &'static str)>,
    is_waiting: bool,
}

struct CountingFile {
    inner: Arc<dyn DiskFile>,
    name: Arc<str>,
    shared: Arc<Shared>,
}

impl CountingDisk {
    pub fn over(inner: Arc<dyn Disk>) -> CountingDisk {
        CountingDisk {
            inner,
            shared: Arc::default(),
        }
    }

    pub fn shared(&self) -> Arc<dyn Disk> {
        Arc::new(self.clone())
    }

    pub fn count(&self, work: impl FnOnce()) -> Counts {
        self.shared.state.lock().counts = Counts::default();
        work();
        self.shared.state.lock().counts
    }

    /// Runs `meanwhile` while `slow` is stuck in its first read or write of a file.
    pub fn while_stuck(
        &self,
        file: &'static str,
        slow: impl FnOnce() + Send,
        meanwhile: impl FnOnce(),
    ) {
        struct Release<'a>(&'a Shared);

        impl Drop for Release<'_> {
            fn drop(&mut self) {
                self.0.state.lock().stalled = None;
                self.0.changed.notify_all();
            }
        }

        let shared = &*self.shared;
        shared.state.lock().stalled = Some(("slow", file));
        std::thread::scope(|scope| {
            let _release = Release(shared);
            let thread = std::thread::Builder::new().name("slow".into());
            let thread = thread.spawn_scoped(scope, slow).unwrap();
            while !shared.state.lock().is_waiting {
                assert!(!thread.is_finished(), "it never used {file}");
                std::thread::yield_now();
            }
            meanwhile();
        });
    }

    fn call(&self) -> &dyn Disk {
        self.shared.state.lock().counts.calls += 1;
        &*self.inner
    }

    fn wrap(&self, name: &str, inner: Arc<dyn DiskFile>) -> Arc<dyn DiskFile> {
        Arc::new(CountingFile {
            inner,
            name: name.into(),
            shared: self.shared.clone(),
        })
    }
}

impl Disk for CountingDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.wrap(name, self.call().open(name)?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.wrap(name, self.call().create(name)?))
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        self.call().create_dir(name)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call().remove(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call().rename(from, to)
    }

    fn list(&self, directory: &str) -> io::Result<Vec<String>> {
        self.call().list(directory)
    }

    fn sync_dir(&self, directory: &str) -> io::Result<()> {
        self.call().sync_dir(directory)
    }

    fn usage(&self, name: &str) -> io::Result<u64> {
        self.call().usage(name)
    }

    fn cipher(&self) -> Option<Arc<Cipher>> {
        self.inner.cipher()
    }

    /// The kernel answers this from memory, so it wakes no disk.
    fn capacity(&self) -> io::Result<Capacity> {
        self.inner.capacity()
    }
}

impl CountingFile {
    fn call(&self, note: impl FnOnce(&mut State)) -> &dyn DiskFile {
        let thread = std::thread::current();
        let mut state = self.shared.state.lock();
        while state.stalled == thread.name().map(|name| (name, &*self.name))
            && state.stalled.is_some()
        {
            state.is_waiting = true;
            self.shared.changed.wait(&mut state);
            state.is_waiting = false;
        }
        state.counts.calls += 1;
        note(&mut state);
        &*self.inner
    }
}

impl DiskFile for CountingFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let len = buffer.len() as u64;
        let file = self.call(|state| {
            let (name, end) = &state.head;
            let follows = *name == self.name && (*end..end + NEAR).contains(&offset);
            state.counts.seeks += u64::from(!follows);
            state.counts.read += len;
            if self.name.ends_with(".pack") {
                state.counts.read_from_packs += len;
            }
            state.head = (self.name.clone(), offset + len);
        });
        file.read_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let file = self.call(|state| state.counts.written += bytes.len() as u64);
        file.write_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.call(|_| ()).size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.call(|_| ()).resize(size)
    }

    fn sync(&self) -> io::Result<()> {
        let is_pack = self.name.ends_with(".pack");
        (self.call(|state| state.counts.pack_syncs += u64::from(is_pack))).sync()
    }
}
