//! A file's extent map with its chunks named by fingerprint, for use outside the store.

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::error::{Result, require};
use super::extents;
use super::inode::{self, Ino, Time};
use super::view::View;
use crate::base::fingerprint::Fingerprint;
use crate::store::{Settings, Store};

/// The most extents in one answer: about a gigabyte of a file.
const MOST_EXTENTS: usize = 1 << 14;

/// `len` bytes at `offset` in a file, which start `skip` bytes into the chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NamedExtent {
    pub offset: u64,
    pub len: u64,
    pub chunk: Fingerprint,
    pub skip: u32,
}

/// A part of a file's extent map.
#[derive(Debug, Serialize, Deserialize)]
pub struct Layout {
    pub settings: Settings,
    pub size: u64,
    pub ctime: Time,
    /// What none of them covers is a hole.
    pub extents: Vec<NamedExtent>,
}

/// The first extents from `from` on, and none if only a hole is left. Pages that were changed
/// through `mmap` are with the kernel, so the caller must have them written back first.
pub(super) fn layout(store: &Store, ino: Ino, from: u64) -> Result<Layout> {
    let rows = View::of(store, ino)?;
    let inode = inode::load(&*rows, rows.ino)?;
    require(inode.is_file(), Errno::EINVAL)?;
    let rest = from..inode.size;
    let mut found = Vec::new();
    extents::visit(&*rows, rows.ino, &rest, |extent| {
        found.extend(extent.clip(&rest));
        found.len() < MOST_EXTENTS
    })?;
    drop(rows);
    let name = |extents::Extent {
                    offset,
                    len,
                    source,
                }| {
        let descriptor = store.reader().descriptor(source.chunk)?.ok_or(Errno::EIO)?;
        Ok(NamedExtent {
            offset,
            len,
            chunk: descriptor.fingerprint,
            skip: source.skip,
        })
    };
    let extents = found.into_iter().map(name).collect::<Result<_>>()?;
    Ok(Layout {
        settings: store.settings(),
        size: inode.size,
        ctime: inode.ctime,
        extents,
    })
}
