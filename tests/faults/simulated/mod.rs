//! A store on a simulated disk, driven in this process.

mod clock;
mod disk;
mod image;
pub mod nonces;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Once};

use anyhow::{Result, ensure};
pub use clock::with_time_stopped;
use dedupfs::base::ChunkId;
use dedupfs::base::memory::Memory;
use dedupfs::base::progress::NoProgress;
use dedupfs::check::{self, Report};
use dedupfs::chunk::Device;
use dedupfs::crypto::{Cost, Password, PasswordKey};
use dedupfs::fs::{self, Fs, Ino, Inode};
use dedupfs::meta::{ALL, RowsExt};
use dedupfs::pack::catalog::PackUsage;
use dedupfs::pack::{PackId, parity};
use dedupfs::store::descriptor::descriptors;
use dedupfs::store::{Options, Settings, StoreConfig};
use dedupfs::volume::{Volume, fsck};
pub use disk::{Call, Cut, Fault, SimulatedDisk, SyncSite};
pub use image::{Image, ids_of_run};

use crate::support::{edited, noise, prose};

#[derive(Clone, PartialEq, Eq)]
pub enum Node {
    Directory,
    File(Arc<Vec<u8>>),
}

/// All that a user sees, by path.
pub type Tree = BTreeMap<String, Node>;

/// Chunks and packs are tiny, so that little data makes many of them.
pub fn settings() -> Settings {
    Settings {
        chunk_size: 2048,
        ..Settings::default()
    }
}

pub fn options() -> Options {
    let options = Options::new(true, Memory::new(64 << 20));
    Options {
        pack_size: Some(16 << 10),
        device: Device::Scalar,
        index_batch: 16,
        job_threads: 0,
        ..options
    }
}

fn config_with(salt: [u8; 16], settings: Settings) -> StoreConfig {
    let mut config = StoreConfig::new(settings).unwrap();
    config.set_parity(0);
    StoreConfig { salt, ..config }
}

/// A process draws its inodes' generation when it makes the first. For a seed to replay in another
/// process, that draw has a seed of its own.
fn fix_the_generation() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let (disk, seed) = (SimulatedDisk::default(), fastrand::get_seed());
        Fs::format(&disk.shared(), &config_with([0; 16], settings()), 0, 0).unwrap();
        fastrand::seed(0);
        create(&disk.mount().unwrap(), "first", libc::S_IFREG).unwrap();
        fastrand::seed(seed);
    });
}

impl SimulatedDisk {
    pub fn encrypted_if(is_encrypted: bool) -> SimulatedDisk {
        let disk = SimulatedDisk::default();
        disk.state().image.is_encrypted = is_encrypted;
        disk
    }

    pub fn format(&self, settings: Settings) -> fs::Result<()> {
        fix_the_generation();
        let mut config = config_with([7; 16], settings);
        if let Some(cipher) = self.shared().cipher() {
            let cost = Cost {
                memory_kib: 8,
                passes: 1,
                lanes: 1,
            };
            let key = PasswordKey::new(&Password::new(b"word").unwrap(), cost).unwrap();
            // Like a new directory of a store in a bucket, it has the feature before it has a log.
            config.has_log = true;
            config.encrypt(&cipher, &key)?;
        }
        Fs::format(&self.shared(), &config, 0, 0)
    }

    /// With no threads.
    pub fn mount(&self) -> fs::Result<Volume> {
        Volume::open(self.shared(), options(), 0)
    }

    /// As `fsck --repair`.
    pub fn repair(&self, options: &Options) -> fs::Result<Report> {
        Ok(fsck::repair(self.shared(), options.clone(), None, &NoProgress)?.report)
    }
}

/// A path's directory and name.
pub fn locate<'a>(fs: &Fs, path: &'a str) -> fs::Result<(Ino, &'a [u8])> {
    let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
    Ok((fs.tree().resolve(Path::new(directory))?, name.as_bytes()))
}

pub fn create(fs: &Fs, path: &str, format: u32) -> fs::Result<Ino> {
    let (directory, name) = locate(fs, path)?;
    Ok(fs
        .namespace()
        .create(directory, Some(name), Inode::new(format | 0o700, 0, 0), 0)?
        .0)
}

pub fn put(fs: &Fs, path: &str, bytes: &[u8]) -> Ino {
    let ino = create(fs, path, libc::S_IFREG).unwrap();
    fs.files().write(ino, 0, bytes, 0).unwrap();
    ino
}

pub fn remove(fs: &Fs, path: &str) {
    let (directory, name) = locate(fs, path).unwrap();
    fs.namespace().unlink(directory, name).unwrap();
}

/// A store that was closed in good order, with shared chunks, deltas and a directory.
pub fn filled() -> (SimulatedDisk, Tree) {
    fill(SimulatedDisk::default())
}

/// The same on a given disk.
pub fn fill(disk: SimulatedDisk) -> (SimulatedDisk, Tree) {
    disk.format(settings()).unwrap();
    let (fs, first) = (disk.mount().unwrap(), noise(1, 70_000));
    create(&fs, "directory", libc::S_IFDIR).unwrap();
    put(&fs, "directory/first", &first);
    put(&fs, "copy", &first[..30_000]);
    put(&fs, "later", &edited(&first[..30_000], 2, 1500));
    put(&fs, "text", &prose(3, 20_000));
    fs.close().unwrap();
    let tree = tree_of(&fs).unwrap();
    drop(fs);
    (disk, tree)
}

pub fn read(fs: &Fs, ino: Ino) -> fs::Result<Vec<u8>> {
    Ok(fs.files().read(ino, 0, usize::MAX)?.to_vec())
}

/// Reads everything, snapshots included, but `lost+found` and the snapshots that restores keep.
pub fn tree_of(fs: &Fs) -> fs::Result<Tree> {
    let (mut tree, mut directories) = (
        Tree::new(),
        vec![
            (Ino::ROOT, String::new()),
            (Ino::SNAPSHOTS, ".snapshots/".into()),
        ],
    );
    while let Some((directory, prefix)) = directories.pop() {
        for (_, entry) in fs.tree().list(directory, 2, usize::MAX)? {
            let path = prefix.clone() + &String::from_utf8_lossy(&entry.name);
            if !entry.is_dir() {
                tree.insert(path, Node::File(read(fs, entry.ino)?.into()));
            } else if entry.name != b"lost+found" && !entry.name.starts_with(b"before-restore") {
                directories.push((entry.ino, format!("{path}/")));
                tree.insert(path, Node::Directory);
            }
        }
    }
    Ok(tree)
}

/// As `fsck --data`.
pub fn fsck(fs: &Fs) -> fs::Result<Report> {
    let chunks = fs.store().rows().first(&descriptors(), ALL, usize::MAX)?;
    let chunks: Vec<_> = chunks.iter().map(|&(id, _)| ChunkId(id)).collect();
    check::check_online(fs, &chunks, &NoProgress)
}

pub fn ensure_clean(fs: &Fs) -> Result<()> {
    let report = fsck(fs)?;
    ensure!(
        report.clean,
        "fsck found {:?} in {:?}",
        report.problems,
        report.damaged_files
    );
    Ok(())
}

/// Each parity file that a row promises for a pack in use is there, and whole.
pub fn ensure_sound_parity(fs: &Fs) -> Result<()> {
    let rows = fs.store().rows();
    for (number, entry) in rows.first(&parity::rows::entries(), ALL, usize::MAX)? {
        let usage = PackUsage::of(&rows, PackId(number))?;
        let found = fs
            .store()
            .healer()
            .scrub_parity(usage.pack, usage.size, entry)?;
        ensure!(
            usage.live == 0 || found.is_none(),
            "the parity of {} is damaged",
            usage.pack
        );
    }
    Ok(())
}
