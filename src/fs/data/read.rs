//! Reads a file: what its extent map holds, with its buffers laid over that.

use std::ops::Range;
use std::sync::Arc;

use nix::errno::Errno;

use super::assemble::Assembled;
use super::flusher::Flusher;
use super::open_file::OpenFile;
use super::read_ahead::{ReadAhead, STEP};
use crate::base::bytes::copy_overlap;
use crate::fs::error::{Error, Result, require};
use crate::fs::extents;
use crate::fs::inode::{self, Ino};
use crate::fs::view::{View, require_tree};
use crate::store::chunks::Access;
use crate::store::{self, Store};

/// Up to `len` bytes; fewer only at the end of the file.
pub fn read(flusher: &Arc<Flusher>, ino: Ino, offset: u64, len: usize) -> Result<Assembled> {
    // Pins do not keep a mount whose rows change from outside from losing the chunks.
    let reader = flusher.store.reader();
    loop {
        let before = reader.removals();
        match read_once(flusher, ino, offset, len) {
            Err(Error::Store(store::Error::Chunk(..))) if reader.removals() != before => {}
            result => return result,
        }
    }
}

fn read_once(flusher: &Arc<Flusher>, ino: Ino, offset: u64, len: usize) -> Result<Assembled> {
    let store = &flusher.store;
    let file = flusher.use_file(ino);
    let state = file.state.lock();
    let rows = View::of(store, ino)?;
    let inode = inode::load(&*rows, rows.ino)?;
    require(inode.is_file(), Errno::EINVAL)?;
    let size = inode.size.max(state.end);
    let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
    let extents = extents::read(&*rows, rows.ino, &range)?;
    drop(rows);
    let buffered = state.buffered_within(&range);
    let mut pins = store.pins();
    pins.add(extents.iter().map(|extent| extent.source.chunk));
    drop(state);

    let stream = read_ahead(flusher, &file, &range, size);
    if stream.is_random_sample() {
        // It is only a hint for the optimizer.
        let _ = extents
            .iter()
            .try_for_each(|extent| store.note_random_read(extent.source.chunk));
    }
    let stored = Assembled::read_for(store.reader(), &extents, &range, stream.access());
    if stream.access() == Access::Crowded {
        // The first and the last are shared with the reads before and after.
        for extent in extents.iter().skip(1).rev().skip(1) {
            store.reader().leave_behind(extent.source.chunk);
        }
    }
    if stored.is_err() {
        // Chunks of a deleted snapshot are gone, not damaged.
        require_tree(&store.rows(), ino)?;
    }
    if buffered.is_empty() {
        return stored;
    }
    let mut bytes = stored?.to_vec();
    for (at, newer) in &buffered {
        copy_overlap(newer, *at, &mut bytes, range.start);
    }
    Ok(bytes.into())
}

/// Returns what is known of the reader after this read.
fn read_ahead(flusher: &Flusher, file: &OpenFile, read: &Range<u64>, size: u64) -> ReadAhead {
    let is_busy = flusher.pool.waiting() > 4 * flusher.pool.threads();
    let threads = if is_busy { 0 } else { flusher.pool.threads() };
    let most =
        (4 * threads as u64 * STEP).min(flusher.store.options().memory.chunk_cache() as u64 / 8);
    let mut locked = file.read_ahead.lock();
    let ahead = locked.after(read, most, &flusher.all_reads);
    let stream = *locked;
    drop(locked);
    for start in (ahead.start..ahead.end.min(size)).step_by(STEP as usize) {
        let store = flusher.store.clone();
        let ino = file.ino;
        // Whatever goes wrong here, the read itself will meet and report.
        flusher
            .pool
            .run(move || drop(load(&store, ino, &(start..start + STEP))));
    }
    stream
}

fn load(store: &Store, ino: Ino, range: &Range<u64>) -> Result<()> {
    let rows = View::of(store, ino)?;
    let extents = extents::read(&*rows, rows.ino, range)?;
    drop(rows);
    for extent in extents {
        store.reader().read(extent.source.chunk)?;
    }
    Ok(())
}
