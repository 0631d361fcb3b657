//! A store that is open in this process, which needs no FUSE.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use dedupfs::base::cores;
use dedupfs::base::memory::Memory;
use dedupfs::chunk::{Device, Rule};
use dedupfs::disk::{Disk, LocalDisk};
use dedupfs::fs::layout::NamedExtent;
use dedupfs::fs::{Fs, Ino, Inode};
use dedupfs::index::IndexKind;
use dedupfs::store::{Class, Lanes};
use dedupfs::store::{Options, Settings, StoreConfig};
use dedupfs::volume::Volume;
use nix::time::ClockId;
use nix::unistd::{getegid, geteuid};

use crate::open_store::{CALL, Choices, OpenStore};

/// A volume with the threads and the memory that a mount would give it.
pub struct Engine {
    background: Lanes,
    volume: Volume,
}

impl OpenStore for Engine {
    fn open(path: &Path, choices: Choices, _program: &Path) -> Result<Engine> {
        let volume = open_volume(path, choices)?;
        // A mount builds its index before it is timed, too.
        volume.store().prepare_indexes()?;
        let background = volume.start_background()?;
        Ok(Engine { background, volume })
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (namespace, files) = (self.volume.namespace(), self.volume.files());
        let new = Inode::new(libc::S_IFREG | 0o644, 0, 0);
        let (ino, _) = namespace.create(Ino::ROOT, Some(name.as_bytes()), new, 0)?;
        files.open(ino)?;
        for (offset, part) in (0..).step_by(CALL).zip(bytes.chunks(CALL)) {
            files.write(ino, offset, part, 0)?;
        }
        files.fsync(ino)?;
        files.release(ino);
        Ok(())
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        let ino = self.volume.tree().resolve(Path::new(name))?;
        let size = self.volume.tree().stat(ino)?.size;
        let mut bytes = Vec::with_capacity(size.try_into()?);
        for offset in (0..size).step_by(CALL) {
            bytes.extend(self.volume.files().read(ino, offset, CALL)?.to_vec());
        }
        Ok(bytes)
    }

    fn cpu_time(&self) -> Result<Duration> {
        Ok(ClockId::CLOCK_PROCESS_CPUTIME_ID.now()?.into())
    }

    fn device(&self) -> Result<Device> {
        let store = self.volume.store();
        let index = &store
            .chunks(&store.admit(Class::Data, 0)?)
            .indexes()?
            .recent;
        Ok(match self.volume.files().device() {
            Device::Gpu if index.kind() == IndexKind::Backref => index.device(),
            device => device,
        })
    }

    fn close(self) -> Result<()> {
        drop(self.background);
        Ok(self.volume.close()?)
    }
}

/// Makes a store at `path` whose settings are the default ones, but for the size of its chunks, and
/// that it has no parity.
pub fn format(path: &Path, chunk_size: usize) -> Result<()> {
    let mut config = StoreConfig::new(Settings {
        chunk_size,
        ..Settings::default()
    })?;
    config.set_parity(0);
    fs::create_dir(path)?;
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    Ok(Fs::format(&lock(path)?, &config, uid, gid)?)
}

/// The chunks of the named files, one file after the other, in a store that nothing has open.
pub fn chunks_of(path: &Path, names: &[&str]) -> Result<Vec<NamedExtent>> {
    let volume = open_volume(path, Choices::PLAIN)?;
    let mut chunks = Vec::new();
    for name in names {
        let ino = volume.tree().resolve(Path::new(name))?;
        let mut extents = volume.files().layout(ino, 0)?.extents;
        while let Some(&last) = extents.last() {
            chunks.append(&mut extents);
            extents = volume.files().layout(ino, last.offset + last.len)?.extents;
        }
    }
    volume.close()?;
    Ok(chunks)
}

fn open_volume(path: &Path, Choices { device, index }: Choices) -> Result<Volume> {
    let disk = lock(path)?;
    let settings = StoreConfig::read(&*disk)?.settings;
    let largest_chunk = Rule::new(settings.chunker, settings.chunk_size)?.max_size();
    let options = Options {
        device,
        index,
        ..Options::new(true, Memory::default_for(largest_chunk))
    };
    Ok(Volume::open(disk, options, cores())?)
}

fn lock(path: &Path) -> Result<Arc<dyn Disk>> {
    let disk = LocalDisk::lock(path, true)?.context("the store is in use")?;
    Ok(Arc::new(disk))
}
