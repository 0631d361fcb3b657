//! Requests about attributes, extended attributes and free space.

use std::sync::Arc;
use std::time::Duration;

use fuser::{ReplyAttr, ReplyData, ReplyEmpty, ReplyStatfs, ReplyXattr};

use super::convert::attr;
use super::privileges::Caller;
use super::reply::{self, TTL};
use super::server::Server;
use crate::fs::{self, Fs, Ino, SetAttr, SetXattr, directory};

const BLOCK: u32 = 4096;
/// An empty file takes well under this share of a block.
const INODES_PER_BLOCK: u64 = 16;

/// A count of blocks that is still a guess is not for the kernel to keep.
fn ttl(fs: &Fs, ino: Ino) -> &'static Duration {
    if fs.files().has_buffered(ino) {
        &Duration::ZERO
    } else {
        TTL
    }
}

pub fn get(server: &Server, ino: Ino, reply: ReplyAttr) {
    match server.serve(|fs| Ok((ttl(fs, ino), fs.tree().stat(ino)?))) {
        Ok((ttl, inode)) => reply.attr(ttl, &attr(ino, &inode)),
        Err(errno) => reply.error(errno),
    }
}

/// `unprivileged` is the caller, if the kernel says that its change must drop set-id bits.
pub fn set(
    server: &Arc<Server>,
    ino: Ino,
    mut set: SetAttr,
    unprivileged: Option<Caller>,
    reply: ReplyAttr,
) {
    let sets_size = set.size.is_some();
    server.change(move |server| {
        let changed = server.serve(|fs| {
            if let Some(caller) = unprivileged {
                set.clear = caller.lost_by_change(&fs.tree().stat(ino)?);
            }
            Ok((ttl(fs, ino), fs.namespace().set_attr(ino, set)?))
        });
        if sets_size {
            server.page_cache.await_prefill(ino);
        }
        match changed {
            Ok((ttl, inode)) => reply.attr(ttl, &attr(ino, &inode)),
            Err(errno) => {
                // A large file shrinks in steps, and some may have been taken.
                if sets_size {
                    server.page_cache.drop_attributes(ino);
                }
                reply.error(errno);
            }
        }
    });
}

pub fn read_link(server: &Server, ino: Ino, reply: ReplyData) {
    match server.serve(|fs| fs.tree().stat(ino)) {
        Ok(inode) => reply.data(&inode.target),
        Err(errno) => reply.error(errno),
    }
}

pub fn statfs(server: &Server, reply: ReplyStatfs) {
    let figures = server.serve(|fs| Ok((fs.store().capacity()?, fs.tree().inode_count()?)));
    let (space, inodes) = match figures {
        Ok(figures) => figures,
        Err(errno) => return reply.error(errno),
    };
    let blocks = |bytes| bytes / u64::from(BLOCK);
    let available = blocks(space.free);
    let free = available + blocks(space.root_reserve);
    let free_inodes = available * INODES_PER_BLOCK;
    reply.statfs(
        blocks(space.total),
        free,
        available,
        inodes + free_inodes,
        free_inodes,
        BLOCK,
        directory::MAX_NAME as u32,
        BLOCK,
    );
}

/// Without a value it removes the attribute.
pub fn set_xattr(
    server: &Arc<Server>,
    caller: Caller,
    ino: Ino,
    name: Vec<u8>,
    value: Option<Vec<u8>>,
    flags: i32,
    reply: ReplyEmpty,
) {
    let mut how = SetXattr {
        must_exist: flags & libc::XATTR_REPLACE != 0,
        must_be_new: flags & libc::XATTR_CREATE != 0,
        clear: 0,
    };
    server.change(move |server| {
        let set = server.serve(|fs| {
            if name == fs::ACCESS_ACL && value.is_some() {
                how.clear = caller.lost_outside_group(&fs.tree().stat(ino)?);
            }
            fs.namespace().set_xattr(ino, &name, value.as_deref(), how)
        });
        reply::empty(reply, set);
    });
}

pub fn get_xattr(server: &Server, ino: Ino, name: &[u8], size: u32, reply: ReplyXattr) {
    reply::xattr(
        reply,
        size,
        server.serve(|fs| fs.tree().get_xattr(ino, name)),
    );
}

pub fn list_xattrs(server: &Server, caller: Caller, ino: Ino, size: u32, reply: ReplyXattr) {
    let list = server.serve(|fs| {
        let mut list = Vec::new();
        for name in fs.tree().list_xattrs(ino)? {
            if caller.is_root() || !name.starts_with(b"trusted.") {
                list.extend(name);
                list.push(0);
            }
        }
        Ok(list)
    });
    reply::xattr(reply, size, list);
}
