//! Requests about the bytes of files.

use std::ops::Range;
use std::sync::Arc;

use fuser::{Errno, FileHandle, ReplyData, ReplyEmpty, ReplyLseek, ReplyOpen, ReplyWrite};
use nix::errno::Errno as Refusal;

use super::privileges::Caller;
use super::server::Server;
use super::{prefill, reply};
use crate::base::caller;
use crate::fs::{self, Allocate, Fs, Ino, Seek};

/// The reply to a copy has 32 bits for its length.
const LONGEST_COPY: u64 = 2 << 30;
/// Among the flags of an open that `execve` makes.
const FMODE_EXEC: i32 = 0x20;

/// A write without its bytes.
#[derive(Clone, Copy)]
pub struct Write {
    pub ino: Ino,
    pub handle: FileHandle,
    pub offset: u64,
    /// The id of the thread that waits for it.
    pub thread: u32,
    /// The caller, if the kernel says that its write must drop set-id bits.
    pub unprivileged: Option<Caller>,
    /// The kernel sends no fsync for a synchronous write that bypasses its cache.
    pub is_synchronous: bool,
    /// Whether these are pages that were changed through `mmap`.
    pub is_write_back: bool,
}

pub fn open(server: &Arc<Server>, ino: Ino, flags: i32, reply: ReplyOpen) {
    let is_writing = flags & libc::O_ACCMODE != libc::O_RDONLY;
    let open = move |server: &Arc<Server>| {
        let opened = server.serve(|fs| {
            if flags & FMODE_EXEC != 0 {
                fs.tree().require_runnable(ino)?;
            }
            match is_writing {
                true => fs.files().open_for_writing(ino),
                false => fs.files().open(ino),
            }
        });
        match opened {
            Ok(()) => {
                let (handle, how) = server.page_cache.open(ino, flags);
                server.page_cache.await_prefill(ino);
                if !is_writing && flags & libc::O_DIRECT == 0 {
                    let content = || server.serve(|fs| Ok(prefill::content(fs, ino))).ok()?;
                    server.page_cache.prefill(ino, content);
                }
                reply.opened(handle, how);
            }
            Err(errno) => reply.error(errno),
        }
    };
    if is_writing {
        server.change(open)
    } else {
        open(server)
    }
}

/// `thread` is the id of the one that has caused the read.
pub fn read(server: &Server, ino: Ino, offset: u64, len: u32, thread: u32, reply: ReplyData) {
    match server.serve(|fs| fs.files().read(ino, offset, len as usize)) {
        Ok(bytes) => reply.data_vectored(&bytes.slices()),
        Err(errno) => return reply.error(errno),
    }
    server
        .page_cache
        .note_read(ino, offset..offset.saturating_add(len.into()), thread);
}

pub fn write(server: &Arc<Server>, write: Write, data: &[u8], reply: ReplyWrite) {
    match server.begin_change() {
        Some(_changing) => write_now(server, write, data, reply),
        None => {
            let data = data.to_vec();
            server.defer(move |server| write_now(server, write, &data, reply));
        }
    }
}

fn write_now(server: &Server, write: Write, data: &[u8], reply: ReplyWrite) {
    let Write {
        ino,
        handle,
        offset,
        ..
    } = write;
    let store = |data: &[u8]| {
        change_content(server, ino, write.unprivileged, |fs, clear| {
            caller::serving(write.thread, || {
                fs.files().write(ino, offset, data, clear)?;
                match write.is_synchronous {
                    true => fs.files().fsync(ino),
                    false => Ok(()),
                }
            })
        })
    };
    let len = data.len() as u32;
    let answer = move |outcome| match outcome {
        Ok(()) => reply.written(len),
        Err(errno) => reply.error(errno),
    };
    if write.is_write_back {
        answer(server.page_cache.write_pages(ino, (offset, data), store));
    } else {
        server
            .page_cache
            .write((ino, handle), (offset, data), store, answer);
    }
}

pub fn flush(server: &Arc<Server>, ino: Ino, reply: ReplyEmpty) {
    server.flushing(ino, move |server| {
        answer_change(server, ino, server.serve(|fs| fs.files().flush(ino)), reply)
    });
}

pub fn release(server: &Arc<Server>, ino: Ino, handle: FileHandle, reply: ReplyEmpty) {
    server.page_cache.release(ino, handle);
    server.flushing(ino, move |server| {
        let released = server.serve(|fs| {
            fs.files().release(ino);
            Ok(())
        });
        reply::empty(reply, released);
    });
}

/// `thread` is the id of the one that waits for it.
pub fn fsync(server: &Arc<Server>, ino: Ino, thread: u32, reply: ReplyEmpty) {
    server.change(move |server| {
        let synced = server.serve(|fs| caller::serving(thread, || fs.files().fsync(ino)));
        answer_change(server, ino, synced, reply);
    });
}

pub fn allocate(
    server: &Arc<Server>,
    caller: Caller,
    ino: Ino,
    range: Range<u64>,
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
        wants_space: mode & libc::FALLOC_FL_PUNCH_HOLE == 0,
    };
    server.change(move |server| {
        let allocate = |fs: &Fs, clear| fs.files().allocate(ino, range, how, clear);
        let outcome = change_content(server, ino, caller.unless_root(), allocate);
        answer_change(server, ino, outcome, reply);
    });
}

pub fn seek(server: &Arc<Server>, ino: Ino, offset: i64, whence: i32, reply: ReplyLseek) {
    let seek = if whence == libc::SEEK_DATA {
        Seek::Data
    } else {
        Seek::Hole
    };
    let again = server.clone();
    let answer = move |server: &Arc<Server>| {
        let found = server.serve(|fs| {
            let offset = offset.try_into().map_err(|_| Refusal::ENXIO)?;
            fs.files().seek(ino, offset, seek)
        });
        match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(errno) => reply.error(errno),
        }
    };
    (server.page_cache).after_write_back(ino, move || again.flushing(ino, answer));
}

pub fn copy(
    server: &Arc<Server>,
    caller: Caller,
    from: (Ino, u64),
    to: (Ino, u64),
    len: u64,
    reply: ReplyWrite,
) {
    let (ino, offset) = to;
    // Stopping between rows lets the next call share whole rows too.
    let len = len.min(LONGEST_COPY - offset % fs::extents::SEGMENT);
    server.change(move |server| {
        let copy = |fs: &Fs, clear| fs.files().copy_range(from, to, len, clear);
        let copied = change_content(server, ino, caller.unless_root(), copy);
        server
            .page_cache
            .after_change(ino, copied, |copied| match copied {
                Ok(len) => reply.written(len as u32),
                Err(errno) => reply.error(errno),
            });
    });
}

fn answer_change(server: &Server, ino: Ino, outcome: Result<(), Errno>, reply: ReplyEmpty) {
    server
        .page_cache
        .after_change(ino, outcome, |outcome| reply::empty(reply, outcome));
}

/// Runs a change of a file's content, which is given the set-id bits to clear.
fn change_content<T>(
    server: &Server,
    ino: Ino,
    unprivileged: Option<Caller>,
    change: impl FnOnce(&Fs, u32) -> fs::Result<T>,
) -> Result<T, Errno> {
    server.serve(|fs| {
        let clear = match unprivileged {
            Some(caller) => caller.lost_by_change(&fs.tree().stat(ino)?),
            None => 0,
        };
        let result = change(fs, clear);
        if clear != 0 {
            server.page_cache.drop_attributes(ino);
        }
        result
    })
}
