//! Requests about names and directories.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, INodeNo, Owner, RenameFlags, ReplyCreate,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, SessionACL,
};

use super::convert::{attr, file_type, generation};
use super::reply::{self, TTL};
use super::server::Server;
use crate::fs::directory::Entry;
use crate::fs::{Ino, Inode, Rename};

/// The least that an entry takes in a reply, without and with its attributes.
const ENTRY_SIZE: usize = 32;
const FULL_ENTRY_SIZE: usize = 160;

/// A name in a directory.
pub struct Name {
    directory: Ino,
    name: Vec<u8>,
}

impl Name {
    pub fn new(directory: INodeNo, name: &OsStr) -> Name {
        Name {
            directory: Ino(directory.0),
            name: name.as_bytes().to_vec(),
        }
    }

    fn parts(&self) -> (Ino, &[u8]) {
        (self.directory, &self.name)
    }
}

pub fn new_inode(format: u32, mode: u32, owner: Owner) -> Inode {
    Inode::new(format | (mode & 0o7777), owner.uid, owner.gid)
}

pub fn lookup(server: &Server, directory: Ino, name: &[u8], reply: ReplyEntry) {
    let found = server.serve(|fs| fs.tree().lookup(directory, name));
    // Inode zero lets the kernel remember that the name is not there.
    reply::entry(reply, found.map(Option::unwrap_or_default));
}

pub fn make(server: &Arc<Server>, at: Name, new: Inode, umask: u32, reply: ReplyEntry) {
    server.change(move |server| {
        let made = server.serve(|fs| {
            fs.namespace()
                .create(at.directory, Some(&at.name), new, umask)
        });
        reply::entry(reply, made);
    });
}

/// Makes a regular file and opens it. Without a name it is a temporary one.
pub fn create(
    server: &Arc<Server>,
    directory: Ino,
    name: Option<&OsStr>,
    new: Inode,
    umask: u32,
    flags: i32,
    reply: ReplyCreate,
) {
    let name = name.map(|name| name.as_bytes().to_vec());
    server.change(move |server| {
        let opened = server.serve(|fs| {
            let (ino, inode) = fs
                .namespace()
                .create(directory, name.as_deref(), new, umask)?;
            fs.files().open(ino)?;
            Ok((ino, inode))
        });
        match opened {
            Ok((ino, inode)) => {
                let (handle, flags) = server.page_cache.open(ino, flags);
                reply.created(TTL, &attr(ino, &inode), generation(&inode), handle, flags);
            }
            Err(errno) => reply.error(errno),
        }
    });
}

pub fn link(server: &Arc<Server>, ino: Ino, at: Name, reply: ReplyEntry) {
    server.change(move |server| {
        let linked = server.serve(|fs| fs.namespace().link(ino, at.directory, &at.name));
        reply::entry(reply, linked.map(|inode| (ino, inode)));
    });
}

pub fn unlink(server: &Arc<Server>, at: Name, reply: ReplyEmpty) {
    server.change(move |server| {
        reply::empty(
            reply,
            server.serve(|fs| fs.namespace().unlink(at.directory, &at.name)),
        );
    });
}

pub fn rmdir(server: &Arc<Server>, at: Name, reply: ReplyEmpty) {
    server.change(move |server| {
        reply::empty(
            reply,
            server.serve(|fs| fs.namespace().rmdir(at.directory, &at.name)),
        );
    });
}

pub fn rename(
    server: &Arc<Server>,
    from: Name,
    to: Name,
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
    let whiteout = whiteout_owner.map(|owner| new_inode(libc::S_IFCHR, 0, owner));
    server.change(move |server| {
        match server.serve(|fs| {
            fs.namespace()
                .rename_leaving(from.parts(), to.parts(), how, whiteout)
        }) {
            Ok(moved_directories) => reply_after_dropping(server, moved_directories, reply),
            Err(errno) => reply.error(errno),
        }
    });
}

/// The kernel would go on listing the old `..` of a directory that has moved.
fn reply_after_dropping(server: &Arc<Server>, mut directories: Vec<Ino>, reply: ReplyEmpty) {
    let Some(directory) = directories.pop() else {
        return reply.ok();
    };
    let again = server.clone();
    server.page_cache.drop_pages(directory, 0..0, move || {
        reply_after_dropping(&again, directories, reply)
    });
}

/// Listings need no state, and `ENOSYS` stops the kernel from asking again. But with `allow_root`,
/// this request is where fuser turns other users away.
pub fn open_directory(server: &Server, reply: ReplyOpen) {
    let flags = FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE;
    match server.acl {
        SessionACL::RootAndOwner => reply.opened(FileHandle(0), flags),
        SessionACL::Owner | SessionACL::All => reply.error(Errno::ENOSYS),
    }
}

pub fn list(server: &Server, directory: Ino, after: u64, mut reply: ReplyDirectory) {
    let most = reply.remaining_capacity() / ENTRY_SIZE + 1;
    let listing = match server.serve(|fs| fs.tree().list(directory, after, most)) {
        Ok(listing) => listing,
        Err(errno) => return reply.error(errno),
    };
    for (slot, entry) in listing {
        let name = OsStr::from_bytes(&entry.name);
        let is_full = reply.add(INodeNo(entry.ino.0), slot, file_type(entry.mode()), name);
        if is_full {
            break;
        }
    }
    reply.ok();
}

pub fn list_with_attributes(
    server: &Server,
    directory: Ino,
    after: u64,
    mut reply: ReplyDirectoryPlus,
) {
    let most = reply.remaining_capacity() / FULL_ENTRY_SIZE + 1;
    let listed = server.serve(|fs| {
        for (slot, entry) in fs.tree().list(directory, after, most)? {
            let (attr, generation) = match fs.tree().stat(entry.ino) {
                Ok(inode) => (attr(entry.ino, &inode), generation(&inode)),
                Err(_) => (unreadable(&entry), Generation(0)),
            };
            let name = OsStr::from_bytes(&entry.name);
            let is_full = reply.add(attr.ino, slot, name, TTL, &attr, generation);
            if is_full {
                break;
            }
        }
        Ok(())
    });
    match listed {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

/// Attributes that are so plainly wrong that the kernel lists the name and keeps nothing else. So an
/// inode that cannot be read fails alone, when it is looked up.
fn unreadable(entry: &Entry) -> FileAttr {
    FileAttr {
        size: u64::MAX,
        ..attr(entry.ino, &Inode::new(entry.mode(), 0, 0))
    }
}
