//! A real ext4 on a loop device, whose sectors can be made unreadable.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use dedupfs::fs::{Ino, Inode};
use fuser::*;
use parking_lot::Mutex;

use crate::support::*;

const BLOCK: u64 = 4096;
/// Enough for packs of the full size. The image is sparse.
const SIZE: u64 = 3 << 30;
const TTL: &Duration = &Duration::from_secs(3600);
const DEVICE: INodeNo = INodeNo(2);

/// It must outlive any store that is mounted from it.
pub struct BadDisk {
    bad_sectors: Arc<Mutex<Vec<u64>>>,
    _session: BackgroundSession,
    directory: tempfile::TempDir,
}

impl BadDisk {
    pub fn mounted() -> BadDisk {
        let directory = tempfile::tempdir().unwrap();
        let [path, served, root] = ["image", "served", "root"].map(|it| directory.path().join(it));
        let image = File::create_new(&path).unwrap();
        image.set_len(SIZE).unwrap();
        let flags = ["-q", "-b4096", "-Elazy_itable_init=0"];
        succeed(Command::new("mkfs.ext4").args(flags).arg(&path));
        fs::create_dir(&served).unwrap();
        fs::create_dir(&root).unwrap();
        let bad_sectors = Arc::<Mutex<Vec<u64>>>::default();
        let device = Device {
            image,
            bad_sectors: bad_sectors.clone(),
        };
        let session = Session::new(device, &served, &Config::default()).unwrap();
        let disk = BadDisk {
            bad_sectors,
            _session: session.spawn().unwrap(),
            directory,
        };
        disk.mount();
        disk
    }

    pub fn root(&self) -> PathBuf {
        self.directory.path().join("root")
    }

    fn mount(&self) {
        let device = self.directory.path().join("served/device");
        succeed(
            Command::new("mount")
                .arg("-oloop")
                .args([device, self.root()]),
        );
    }

    /// Has the sector under this byte of a file give `EIO` until it is written, and empties the cache.
    pub fn spoil(&self, path: &Path, offset: u64) {
        const FIBMAP: libc::Ioctl = 1;
        let file = File::open(path).unwrap();
        file.sync_all().unwrap();
        let mut block = (offset / BLOCK) as libc::c_int;
        // SAFETY: the call reads and writes one `int`.
        assert_eq!(
            unsafe { libc::ioctl(file.as_raw_fd(), FIBMAP, &mut block) },
            0
        );
        drop(file);
        let mut umount = Command::new("umount");
        umount.arg(self.root());
        eventually("the disk is free", || {
            umount.output().unwrap().status.success()
        });
        let byte = block as u64 * BLOCK + offset % BLOCK;
        self.bad_sectors.lock().push(byte);
        self.mount();
    }
}

impl Drop for BadDisk {
    fn drop(&mut self) {
        for mountpoint in [self.root(), self.directory.path().join("served")] {
            let _ = Command::new("umount")
                .arg("--lazy")
                .arg(mountpoint)
                .status();
        }
    }
}

/// Shows the image as the one file of a directory.
struct Device {
    image: File,
    /// A byte of each.
    bad_sectors: Arc<Mutex<Vec<u64>>>,
}

fn attributes(ino: INodeNo) -> FileAttr {
    let format = if ino == DEVICE {
        libc::S_IFREG
    } else {
        libc::S_IFDIR
    };
    let inode = Inode {
        links: 1,
        size: SIZE,
        ..Inode::new(format | 0o700, 0, 0)
    };
    dedupfs::fuse::attr(Ino(ino.0), &inode)
}

impl Filesystem for Device {
    fn lookup(&self, _: &Request, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.entry(TTL, &attributes(DEVICE), Generation(0));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(TTL, &attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let range = offset..offset + u64::from(len);
        if self
            .bad_sectors
            .lock()
            .iter()
            .any(|bad| range.contains(bad))
        {
            return reply.error(Errno::EIO);
        }
        let mut bytes = vec![0; len as usize];
        let len = self.image.read_at(&mut bytes, offset).unwrap();
        reply.data(&bytes[..len]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.image.write_all_at(bytes, offset).unwrap();
        let range = offset..offset + bytes.len() as u64;
        self.bad_sectors.lock().retain(|bad| !range.contains(bad));
        reply.written(bytes.len() as u32);
    }
}
