//! Takes each request of the kernel apart, and hands it to the file for its kind.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::*;

use super::attributes;
use super::content::{self, Write};
use super::listeners::Listeners;
use super::listeners::Pace::{self, Quick, Slow};
use super::names::{self, Name, new_inode};
use super::prefill;
use super::server::Server;
use super::waits::Waits;
use crate::fs::{Ino, SetAttr, Time};

const MAX_WRITE: u32 = 1 << 20;
/// From this length on, a write takes longer than its round trip.
const LONG_WRITE: usize = 64 << 10;
/// A first read of up to this length is mostly of a whole file, whose neighbours' group is decoded.
const SMALL_FILE: u32 = 64 << 10;
/// With this many reads under way, the kernel frees the pages that it has just taken for reading ahead.
/// It does so again for every read, which can cost more than all decoding.
const CONGESTED: u16 = 256;

/// What fuser calls.
pub struct Requests {
    pub server: Arc<Server>,
    pub listeners: Arc<Listeners>,
    pub waits: Arc<Waits>,
}

impl Requests {
    fn answer(&self, pace: Pace, request: impl FnOnce(&Arc<Server>)) {
        self.listeners.answer(pace, || request(&self.server));
    }
}

fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

impl Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let refused = |flags| std::io::Error::other(format!("the kernel refuses {flags:?}"));
        config
            .add_capabilities(wanted & config.capabilities())
            .map_err(refused)?;
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(CONGESTED);
        let _ = config.set_congestion_threshold(CONGESTED);
        if config.kernel_abi() >= prefill::SAFE_FROM && !self.server.fs.store().config().has_bucket
        {
            self.server.page_cache.start_prefilling();
        }
        Ok(())
    }

    fn destroy(&self) {
        self.waits.unmount();
    }

    fn lookup(&self, _: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.answer(Quick, |server| {
            names::lookup(server, Ino(directory.0), name.as_bytes(), reply)
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, _lookups: u64) {
        self.server.page_cache.forget(Ino(ino.0));
        let _ = self.server.serve(|fs| {
            fs.namespace().forget(Ino(ino.0));
            Ok(())
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.answer(Quick, |server| attributes::get(server, Ino(ino.0), reply));
    }

    fn setattr(
        &self,
        caller: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        let set = SetAttr {
            mode,
            uid,
            gid,
            size,
            atime: atime.map(time),
            mtime: mtime.map(time),
            clear: 0,
        };
        let unprivileged = drops_privileges.then(|| caller.into());
        self.answer(Quick, |server| {
            attributes::set(server, Ino(ino.0), set, unprivileged, reply)
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.answer(Quick, |server| {
            attributes::read_link(server, Ino(ino.0), reply)
        });
    }

    fn mknod(
        &self,
        _: &Request,
        directory: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mut new = new_inode(mode & libc::S_IFMT, mode, owner);
        new.device = device;
        self.answer(Quick, |server| {
            names::make(server, Name::new(directory, name), new, umask, reply)
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        directory: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = new_inode(libc::S_IFDIR, mode, owner);
        self.answer(Quick, |server| {
            names::make(server, Name::new(directory, name), new, umask, reply)
        });
    }

    fn symlink(
        &self,
        _: &Request,
        directory: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let mut new = new_inode(libc::S_IFLNK, 0o777, owner);
        new.target = target.as_os_str().as_bytes().to_vec();
        self.answer(Quick, |server| {
            names::make(server, Name::new(directory, name), new, 0, reply)
        });
    }

    fn create(
        &self,
        _: &Request,
        directory: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_inode(libc::S_IFREG, mode, owner);
        let directory = Ino(directory.0);
        self.answer(Quick, |server| {
            names::create(server, directory, Some(name), new, umask, flags, reply)
        });
    }

    fn tmpfile(
        &self,
        _: &Request,
        directory: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_inode(libc::S_IFREG, mode, owner);
        self.answer(Quick, |server| {
            names::create(server, Ino(directory.0), None, new, umask, flags, reply)
        });
    }

    fn unlink(&self, _: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(Quick, |server| {
            names::unlink(server, Name::new(directory, name), reply)
        });
    }

    fn rmdir(&self, _: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(Quick, |server| {
            names::rmdir(server, Name::new(directory, name), reply)
        });
    }

    fn rename(
        &self,
        _: &Request,
        directory: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let from = Name::new(directory, name);
        let to = Name::new(to, new_name);
        self.answer(Quick, |server| {
            names::rename(server, from, to, flags, whiteout_owner, reply)
        });
    }

    fn link(&self, _: &Request, ino: INodeNo, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.answer(Quick, |server| {
            names::link(server, Ino(ino.0), Name::new(directory, name), reply)
        });
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.answer(Quick, |server| {
            content::open(server, Ino(ino.0), flags.0, reply)
        });
    }

    fn read(
        &self,
        caller: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let is_a_small_file = offset == 0 && len <= SMALL_FILE;
        self.answer(if is_a_small_file { Quick } else { Slow }, |server| {
            content::read(server, Ino(ino.0), offset, len, caller.pid(), reply)
        });
    }

    fn write(
        &self,
        caller: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let drops_privileges = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let write = Write {
            ino: Ino(ino.0),
            handle,
            offset,
            thread: caller.pid(),
            unprivileged: drops_privileges.then(|| caller.into()),
            is_synchronous: flags.0 & libc::O_DSYNC != 0,
            is_write_back: how.contains(WriteFlags::FUSE_WRITE_CACHE),
        };
        let is_slow = write.is_synchronous || data.len() >= LONG_WRITE;
        let pace = if is_slow { Slow } else { Quick };
        self.answer(pace, |server| content::write(server, write, data, reply));
    }

    fn flush(&self, _: &Request, ino: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.answer(Quick, |server| content::flush(server, Ino(ino.0), reply));
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.answer(Quick, |server| {
            content::release(server, Ino(ino.0), handle, reply)
        });
    }

    fn fsync(
        &self,
        caller: &Request,
        ino: INodeNo,
        _: FileHandle,
        _data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.answer(Slow, |server| {
            content::fsync(server, Ino(ino.0), caller.pid(), reply)
        });
    }

    fn fsyncdir(
        &self,
        caller: &Request,
        ino: INodeNo,
        _: FileHandle,
        _data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.answer(Slow, |server| {
            content::fsync(server, Ino(ino.0), caller.pid(), reply)
        });
    }

    fn syncfs(&self, caller: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.answer(Slow, |server| self.waits.sync(server, caller.pid(), reply));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.answer(Quick, |server| names::open_directory(server, reply));
    }

    fn readdir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        self.answer(Slow, |server| {
            names::list(server, Ino(directory.0), after, reply)
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.answer(Slow, |server| {
            names::list_with_attributes(server, Ino(directory.0), after, reply)
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.answer(Quick, |server| attributes::statfs(server, reply));
    }

    fn setxattr(
        &self,
        caller: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let name = name.as_bytes().to_vec();
        let value = Some(value.to_vec());
        self.answer(Quick, |server| {
            attributes::set_xattr(server, caller.into(), Ino(ino.0), name, value, flags, reply)
        });
    }

    fn removexattr(&self, caller: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.answer(Quick, |server| {
            attributes::set_xattr(server, caller.into(), Ino(ino.0), name, None, 0, reply)
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.answer(Quick, |server| {
            attributes::get_xattr(server, Ino(ino.0), name.as_bytes(), size, reply)
        });
    }

    fn listxattr(&self, caller: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.answer(Quick, |server| {
            attributes::list_xattrs(server, caller.into(), Ino(ino.0), size, reply)
        });
    }

    fn fallocate(
        &self,
        caller: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let range = offset..offset.saturating_add(len);
        self.answer(Slow, |server| {
            content::allocate(server, caller.into(), Ino(ino.0), range, mode, reply)
        });
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        self.answer(Slow, |server| {
            content::seek(server, Ino(ino.0), offset, whence, reply)
        });
    }

    fn copy_file_range(
        &self,
        caller: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let from = (Ino(from.0), from_offset);
        let to = (Ino(to.0), to_offset);
        self.answer(Slow, |server| {
            content::copy(server, caller.into(), from, to, len, reply)
        });
    }
}
