//! Takes each request of the kernel apart, and hands it to the file for its kind.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::*;

use super::attributes;
use super::content::{self, Write};
use super::names::{self, Name, new_inode};
use super::server::Server;
use crate::fs::{Ino, SetAttr, Time};

const MAX_WRITE: u32 = 1 << 20;

/// What fuser calls.
pub struct Requests(pub Arc<Server>);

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
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn lookup(&self, _: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        names::lookup(&self.0, Ino(directory.0), name.as_bytes(), reply);
    }

    fn forget(&self, _: &Request, ino: INodeNo, _lookups: u64) {
        let _ = self.0.serve(|fs| {
            fs.namespace.forget(Ino(ino.0));
            Ok(())
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        attributes::get(&self.0, Ino(ino.0), reply);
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
        attributes::set(&self.0, Ino(ino.0), set, unprivileged, reply);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        attributes::read_link(&self.0, Ino(ino.0), reply);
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
        names::make(&self.0, Name::new(directory, name), new, umask, reply);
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
        names::make(&self.0, Name::new(directory, name), new, umask, reply);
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
        names::make(&self.0, Name::new(directory, name), new, 0, reply);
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
        names::create(&self.0, directory, Some(name), new, umask, flags, reply);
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
        names::create(&self.0, Ino(directory.0), None, new, umask, flags, reply);
    }

    fn unlink(&self, _: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        names::unlink(&self.0, Name::new(directory, name), reply);
    }

    fn rmdir(&self, _: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        names::rmdir(&self.0, Name::new(directory, name), reply);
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
        names::rename(&self.0, from, to, flags, whiteout_owner, reply);
    }

    fn link(&self, _: &Request, ino: INodeNo, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        names::link(&self.0, Ino(ino.0), Name::new(directory, name), reply);
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        content::open(&self.0, Ino(ino.0), flags.0, reply);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        content::read(&self.0, Ino(ino.0), offset, len, reply);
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
            unprivileged: drops_privileges.then(|| caller.into()),
            is_synchronous: flags.0 & libc::O_DSYNC != 0,
            is_write_back: how.contains(WriteFlags::FUSE_WRITE_CACHE),
        };
        content::write(&self.0, write, data, reply);
    }

    fn flush(&self, _: &Request, ino: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        content::flush(&self.0, Ino(ino.0), reply);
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
        content::release(&self.0, Ino(ino.0), handle, reply);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _data_only: bool, reply: ReplyEmpty) {
        content::fsync(&self.0, Ino(ino.0), reply);
    }

    fn fsyncdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        _data_only: bool,
        reply: ReplyEmpty,
    ) {
        content::fsync(&self.0, Ino(ino.0), reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        content::fsync(&self.0, Ino::ROOT, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        names::open_directory(&self.0, reply);
    }

    fn readdir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectory,
    ) {
        names::list(&self.0, Ino(directory.0), after, reply);
    }

    fn readdirplus(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        reply: ReplyDirectoryPlus,
    ) {
        names::list_with_attributes(&self.0, Ino(directory.0), after, reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        attributes::statfs(&self.0, reply);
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
        attributes::set_xattr(
            &self.0,
            caller.into(),
            Ino(ino.0),
            name,
            value,
            flags,
            reply,
        );
    }

    fn removexattr(&self, caller: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        attributes::set_xattr(&self.0, caller.into(), Ino(ino.0), name, None, 0, reply);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        attributes::get_xattr(&self.0, Ino(ino.0), name.as_bytes(), size, reply);
    }

    fn listxattr(&self, caller: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        attributes::list_xattrs(&self.0, caller.into(), Ino(ino.0), size, reply);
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
        content::allocate(&self.0, caller.into(), Ino(ino.0), range, mode, reply);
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
        content::seek(&self.0, Ino(ino.0), offset, whence, reply);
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
        content::copy(&self.0, caller.into(), from, to, len, reply);
    }
}
