//! Each request of the kernel as a call to the file system.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;
use nix::errno::Errno as Refusal;

use super::convert::{attr, file_type, generation};
use super::privileges::{self, is_root};
use super::server::Server;
use crate::fs::{self, Allocate, Fs, Ino, Inode, Rename, Seek, SetAttr, SetXattr, Time, directory};

/// Every change comes through the kernel, so what it has cached stays true.
const TTL: &Duration = &Duration::from_secs(24 * 3600);
const MAX_WRITE: u32 = 1 << 20;
const BLOCK: u64 = 4096;

pub struct Requests(pub Arc<Server>);

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Sends the error, or the answer made of the value.
macro_rules! answer {
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, |()| $reply.ok())
    };
    ($reply:ident, $result:expr, |$value:pat_param| $answer:expr) => {
        match $result {
            Ok($value) => $answer,
            Err(errno) => $reply.error(errno),
        }
    };
}

impl Requests {
    fn make(&self, directory: INodeNo, name: &OsStr, new: Inode, umask: u32, reply: ReplyEntry) {
        answer_entry(reply, self.0.create(directory, Some(name), new, umask));
    }

    fn answer_change(&self, ino: Ino, outcome: Result<(), Errno>, reply: ReplyEmpty) {
        self.0
            .page_cache
            .after_change(ino, outcome, |outcome| answer!(reply, outcome));
    }

    fn open_made(&self, made: Result<(Ino, Inode), Errno>, flags: i32, reply: ReplyCreate) {
        let opened = made.and_then(|made| self.0.serve(|fs| fs.open_file(made.0)).map(|()| made));
        answer!(reply, opened, |(ino, inode)| {
            let (handle, flags) = self.0.page_cache.open(ino, flags);
            reply.created(TTL, &attr(ino, &inode), generation(&inode), handle, flags);
        });
    }
}

fn answer_entry(reply: ReplyEntry, entry: Result<(Ino, Inode), Errno>) {
    answer!(reply, entry, |(ino, inode)| reply.entry(
        TTL,
        &attr(ino, &inode),
        generation(&inode)
    ));
}

fn new_inode(format: u32, mode: u32, owner: Owner) -> Inode {
    Inode::new(format | (mode & 0o7777), owner.uid, owner.gid)
}

/// A count of blocks that is still a guess is not for the kernel to keep.
fn ttl(fs: &Fs, ino: Ino) -> &'static Duration {
    if fs.has_buffered(ino) {
        &Duration::ZERO
    } else {
        TTL
    }
}

fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

/// With a size of zero, the caller asks how much space it needs.
fn answer_xattr(reply: ReplyXattr, size: u32, value: Result<Vec<u8>, Errno>) {
    answer!(reply, value, |value| match size as usize {
        0 => reply.size(value.len() as u32),
        size if size < value.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&value),
    });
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
        let found = self
            .0
            .serve(|fs| fs.lookup(Ino(directory.0), name.as_bytes()));
        // Inode zero lets the kernel remember that the name is not there.
        answer_entry(reply, found.map(Option::unwrap_or_default));
    }

    fn forget(&self, _: &Request, ino: INodeNo, _lookups: u64) {
        let _ = self.0.serve(|fs| {
            fs.forget(Ino(ino.0));
            Ok(())
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let ino = Ino(ino.0);
        let found = self.0.serve(|fs| Ok((ttl(fs, ino), fs.stat(ino)?)));
        answer!(reply, found, |(ttl, inode)| reply
            .attr(ttl, &attr(ino, &inode)));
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
        let (ino, atime, mtime) = (Ino(ino.0), atime.map(time), mtime.map(time));
        let changed = self.0.serve(|fs| {
            let clear = if drops_privileges {
                privileges::lost_by_change(caller, &fs.stat(ino)?)
            } else {
                0
            };
            let set = SetAttr {
                mode,
                uid,
                gid,
                size,
                atime,
                mtime,
                clear,
            };
            Ok((ttl(fs, ino), fs.set_attr(ino, set)?))
        });
        if changed.is_err() && size.is_some() {
            // A large file shrinks in steps, and some may have been taken.
            self.0.page_cache.drop_attributes(ino);
        }
        answer!(reply, changed, |(ttl, inode)| reply
            .attr(ttl, &attr(ino, &inode)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.0.serve(|fs| fs.stat(Ino(ino.0))), |inode| reply
            .data(&inode.target));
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
        self.make(
            directory,
            name,
            Inode {
                device,
                ..new_inode(mode & libc::S_IFMT, mode, owner)
            },
            umask,
            reply,
        );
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
        self.make(
            directory,
            name,
            new_inode(libc::S_IFDIR, mode, owner),
            umask,
            reply,
        );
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
        let target = target.as_os_str().as_bytes().to_vec();
        self.make(
            directory,
            name,
            Inode {
                target,
                ..new_inode(libc::S_IFLNK, 0o777, owner)
            },
            0,
            reply,
        );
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
        self.open_made(
            self.0.create(
                directory,
                Some(name),
                new_inode(libc::S_IFREG, mode, owner),
                umask,
            ),
            flags,
            reply,
        );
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
        self.open_made(
            self.0.create(
                directory,
                None,
                new_inode(libc::S_IFREG, mode, owner),
                umask,
            ),
            flags,
            reply,
        );
    }

    fn unlink(&self, _: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(
            reply,
            self.0
                .serve(|fs| fs.unlink(Ino(directory.0), name.as_bytes()))
        );
    }

    fn rmdir(&self, _: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(
            reply,
            self.0
                .serve(|fs| fs.rmdir(Ino(directory.0), name.as_bytes()))
        );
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
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = (
            (Ino(directory.0), name.as_bytes()),
            (Ino(to.0), new_name.as_bytes()),
        );
        let whiteout = whiteout_owner.map(|owner| new_inode(libc::S_IFCHR, 0, owner));
        let renamed = self
            .0
            .serve(|fs| fs.rename_leaving(from, to, how, whiteout));
        // The kernel would go on listing their old "..".
        answer!(reply, renamed, |adopted| self
            .0
            .drop_listings(adopted, move || reply.ok()));
    }

    fn link(&self, _: &Request, ino: INodeNo, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let linked = self
            .0
            .serve(|fs| fs.link(Ino(ino.0), Ino(directory.0), name.as_bytes()));
        answer_entry(reply, linked.map(|inode| (Ino(ino.0), inode)));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.0.serve(|fs| {
            if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
                fs.require_changeable(Ino(ino.0))?;
            }
            fs.open_file(Ino(ino.0))
        });
        answer!(reply, opened, |()| {
            let (handle, flags) = self.0.page_cache.open(Ino(ino.0), flags.0);
            reply.opened(handle, flags);
        });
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
        READ_BUFFER.with_borrow_mut(|bytes| {
            answer!(
                reply,
                self.0
                    .serve(|fs| fs.read(Ino(ino.0), offset, len as usize, bytes)),
                |()| reply.data(bytes)
            );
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
        let (ino, len) = (Ino(ino.0), data.len() as u32);
        let drops_privileges = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let write = |data: &[u8]| {
            self.0
                .change_content(caller, ino, drops_privileges, |fs, clear| {
                    fs.write(ino, offset, data, clear)?;
                    // The kernel sends no fsync for a synchronous write that bypasses its cache.
                    if flags.0 & libc::O_DSYNC != 0 {
                        fs.fsync(ino)
                    } else {
                        Ok(())
                    }
                })
        };
        let answer = move |outcome| answer!(reply, outcome, |()| reply.written(len));
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            answer(self.0.page_cache.write_pages(ino, (offset, data), write));
        } else {
            self.0
                .page_cache
                .write((ino, handle), (offset, data), write, answer);
        }
    }

    fn flush(&self, _: &Request, ino: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.answer_change(Ino(ino.0), self.0.serve(|fs| fs.flush(Ino(ino.0))), reply);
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
        self.0.page_cache.release(Ino(ino.0), handle);
        let released = self.0.serve(|fs| {
            fs.release(Ino(ino.0));
            Ok(())
        });
        answer!(reply, released);
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _data_only: bool, reply: ReplyEmpty) {
        self.answer_change(Ino(ino.0), self.0.serve(|fs| fs.fsync(Ino(ino.0))), reply);
    }

    fn fsyncdir(
        &self,
        caller: &Request,
        ino: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(caller, ino, handle, data_only, reply);
    }

    fn syncfs(&self, caller: &Request, ino: INodeNo, reply: ReplyEmpty) {
        self.fsync(caller, ino, FileHandle(0), false, reply);
    }

    /// Listings need no state, and `ENOSYS` stops the kernel from asking again. But with `allow_root`,
    /// this request is where fuser turns other users away.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
        match self.0.acl {
            SessionACL::RootAndOwner => reply.opened(FileHandle(0), flags),
            SessionACL::Owner | SessionACL::All => reply.error(Errno::ENOSYS),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectory,
    ) {
        let listing = self
            .0
            .serve(|fs| fs.list(Ino(directory.0), after, reply.remaining_capacity() / 32 + 1));
        answer!(reply, listing, |listing| {
            for (place, entry) in listing {
                if reply.add(
                    INodeNo(entry.ino.0),
                    place,
                    file_type(entry.mode()),
                    OsStr::from_bytes(&entry.name),
                ) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        directory: INodeNo,
        _: FileHandle,
        after: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.0.serve(|fs| {
            for (place, entry) in fs.list(
                Ino(directory.0),
                after,
                reply.remaining_capacity() / 160 + 1,
            )? {
                let inode = fs.stat(entry.ino)?;
                let (name, attr) = (OsStr::from_bytes(&entry.name), attr(entry.ino, &inode));
                if reply.add(attr.ino, place, name, TTL, &attr, generation(&inode)) {
                    break;
                }
            }
            Ok(())
        });
        answer!(reply, listed);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(
            reply,
            self.0
                .serve(|fs| Ok((fs.store.space.capacity()?, fs.inode_count()?))),
            |(space, inodes)| {
                // An empty file takes well under a 16th of a block.
                let (free, free_inodes) = (space.free / BLOCK, space.free / BLOCK * 16);
                let (block, name) = (BLOCK as u32, directory::MAX_NAME as u32);
                reply.statfs(
                    space.total / BLOCK,
                    free + space.root_reserve / BLOCK,
                    free,
                    inodes + free_inodes,
                    free_inodes,
                    block,
                    name,
                    block,
                );
            }
        );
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
        let (ino, name) = (Ino(ino.0), name.as_bytes());
        let set = self.0.serve(|fs| {
            let clear = if name == fs::ACCESS_ACL {
                privileges::lost_outside_group(caller, &fs.stat(ino)?)
            } else {
                0
            };
            let (must_exist, must_be_new) = (
                flags & libc::XATTR_REPLACE != 0,
                flags & libc::XATTR_CREATE != 0,
            );
            fs.set_xattr(
                ino,
                name,
                Some(value),
                SetXattr {
                    must_exist,
                    must_be_new,
                    clear,
                },
            )
        });
        answer!(reply, set);
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(
            reply,
            self.0
                .serve(|fs| fs.set_xattr(Ino(ino.0), name.as_bytes(), None, SetXattr::default()))
        );
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        answer_xattr(
            reply,
            size,
            self.0.serve(|fs| fs.get_xattr(Ino(ino.0), name.as_bytes())),
        );
    }

    fn listxattr(&self, caller: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let list = self.0.serve(|fs| fs.list_xattrs(Ino(ino.0))).map(|names| {
            let visible = names
                .into_iter()
                .filter(|name| is_root(caller) || !name.starts_with(b"trusted."));
            visible
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        });
        answer_xattr(reply, size, list);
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
        let zeroes = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let how = Allocate {
            zeroes,
            keeps_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
        };
        let (ino, range) = (Ino(ino.0), offset..offset.saturating_add(len));
        let allocate = |fs: &Fs, clear| fs.allocate(ino, range, how, clear);
        self.answer_change(
            ino,
            self.0
                .change_content(caller, ino, !is_root(caller), allocate),
            reply,
        );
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
        let (server, ino) = (self.0.clone(), Ino(ino.0));
        let seek = if whence == libc::SEEK_DATA {
            Seek::Data
        } else {
            Seek::Hole
        };
        self.0.page_cache.after_write_back(ino, move || {
            let found = server
                .serve(|fs| fs.seek(ino, offset.try_into().map_err(|_| Refusal::ENXIO)?, seek));
            answer!(reply, found, |offset| reply.offset(offset as i64));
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
        let (from, to) = ((Ino(from.0), from_offset), (Ino(to.0), to_offset));
        // The answer has 32 bits. Stopping between rows lets the next call share whole rows too.
        let len = len.min((2 << 30) - to_offset % fs::extents::SEGMENT);
        let copied = self
            .0
            .change_content(caller, to.0, !is_root(caller), |fs, clear| {
                fs.copy_range(from, to, len, clear)
            });
        self.0.page_cache.after_change(to.0, copied, |copied| {
            answer!(reply, copied, |len| reply.written(len as u32))
        });
    }
}
