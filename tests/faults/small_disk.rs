//! A store on a real, small file system.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

pub const MIB: usize = 1 << 20;

/// The site goes first when this is dropped.
pub struct OnSmallDisk {
    pub site: Site,
    pub disk: SmallDisk,
}

pub struct SmallDisk {
    pub root: PathBuf,
    _directory: tempfile::TempDir,
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount")
            .arg("--lazy")
            .arg(&self.root)
            .status();
    }
}

impl OnSmallDisk {
    /// On an ext4 of 64 MiB.
    pub fn mounted() -> OnSmallDisk {
        OnSmallDisk::made_by(&["mkfs.ext4", "-q", "-m0", "-b4096"], 64 * MIB)
    }

    pub fn made_by(mkfs: &[&str], size: usize) -> OnSmallDisk {
        let directory = tempfile::tempdir().unwrap();
        let (image, root) = (
            directory.path().join("image"),
            directory.path().join("disk"),
        );
        File::create(&image).unwrap().set_len(size as u64).unwrap();
        fs::create_dir(&root).unwrap();
        succeed(Command::new(mkfs[0]).args(&mkfs[1..]).arg(&image));
        succeed(Command::new("mount").arg("-oloop").arg(&image).arg(&root));
        let mut site = Site::new();
        site.store = root.join("store");
        let disk = SmallDisk {
            root,
            _directory: directory,
        };
        site.mount(&[]);
        OnSmallDisk { site, disk }
    }

    pub fn free(&self) -> usize {
        let disk = nix::sys::statvfs::statvfs(&self.disk.root).unwrap();
        (disk.blocks_available() * disk.fragment_size()) as usize
    }

    /// Takes every block that is left, as another program might.
    pub fn fill_from_outside(&self) {
        let path = self.disk.root.join("filler");
        let mut file = File::options()
            .append(true)
            .create(true)
            .open(path)
            .unwrap();
        for size in [MIB, 4096, 4096] {
            while file.write_all(&vec![1; size]).is_ok() {}
            file.sync_all().unwrap();
        }
    }
}

pub fn write_and_sync(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

#[track_caller]
pub fn assert_full(result: io::Result<()>) {
    assert_eq!(
        result.map_err(|error| error.raw_os_error()),
        Err(Some(libc::ENOSPC))
    );
}
