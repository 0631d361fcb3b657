//! A FUSE file system that drops what it is given and reads as zeros, mounted as dedupfs is. It
//! shows what the kernel's side of FUSE allows. It has one flat directory, and keeps nothing.

use std::ffi::{OsStr, OsString};
use std::time::{Duration, SystemTime};

use dedupfs::fs::{Ino, Inode};
use fuser::*;
use parking_lot::Mutex;

const TTL: &Duration = &Duration::from_secs(3600);
const FIRST_FILE: u64 = 2;

struct Null {
    /// Each file's name and size.
    files: Mutex<Vec<(OsString, u64)>>,
    zeros: Vec<u8>,
}

impl Null {
    fn attr(&self, ino: u64) -> FileAttr {
        let size = ino
            .checked_sub(FIRST_FILE)
            .map(|file| self.files.lock()[file as usize].1);
        let format = if size.is_some() {
            libc::S_IFREG
        } else {
            libc::S_IFDIR
        };
        let inode = Inode {
            links: 1,
            size: size.unwrap_or(0),
            ..Inode::new(format | 0o777, 0, 0)
        };
        dedupfs::fuse::attr(Ino(ino), &inode)
    }
}

impl Filesystem for Null {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let _ = config.set_max_write(1 << 20);
        let _ = config.add_capabilities(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self
            .files
            .lock()
            .iter()
            .position(|(known, _)| known == name);
        match found {
            Some(file) => reply.entry(TTL, &self.attr(FIRST_FILE + file as u64), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(TTL, &self.attr(ino.0));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        if let Some(size) = size {
            self.files.lock()[(ino.0 - FIRST_FILE) as usize].1 = size;
        }
        reply.attr(TTL, &self.attr(ino.0));
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let mut files = self.files.lock();
        let ino = FIRST_FILE + files.len() as u64;
        files.push((name.to_owned(), 0));
        drop(files);
        reply.created(
            TTL,
            &self.attr(ino),
            Generation(0),
            FileHandle(0),
            FopenFlags::FOPEN_DIRECT_IO,
        );
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        reply.written(data.len() as u32);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.data(&self.zeros[..len as usize]);
    }
}

fn main() -> anyhow::Result<()> {
    let mountpoint = std::env::args_os()
        .nth(1)
        .ok_or(anyhow::anyhow!("name a mount point"))?;
    let mut config = Config::default();
    config.n_threads = Some(dedupfs::base::cores());
    config.mount_options = vec![MountOption::CUSTOM("subtype=dedupfs".into())];
    let null = Null {
        files: Mutex::default(),
        zeros: vec![0; 16 << 20],
    };
    let session = Session::new(null, &mountpoint, &config)?.spawn()?;
    nix::sys::statvfs::statvfs(mountpoint.as_os_str())?;
    dedupfs::control::mounts::at(mountpoint.as_ref())?.inspect(dedupfs::fuse::raise_read_ahead);
    Ok(session.join()?)
}
