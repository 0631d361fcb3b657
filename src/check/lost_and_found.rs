//! Gives a place to what a repair finds without one.

use super::inodes::stand_in;
use crate::base::ChunkId;
use crate::fs::directory::Name;
use crate::fs::extents::MapEdit;
use crate::fs::{Ino, Inode, Result, inode};
use crate::ingest::{Piece, Source};
use crate::meta::{ALL, RowsExt, Txn};
use crate::store::descriptor::descriptors;
use crate::store::{self, Store};

/// The directory, made if need be. If a file has its name, the name gets longer.
fn directory(txn: &mut Txn, salt: &[u8; 16]) -> Result<Ino> {
    let mut name = b"lost+found".to_vec();
    while let Some((_, entry)) = Name::new(salt, Ino::ROOT, &name)?.find(txn)? {
        if entry.is_dir() && txn.get(&entry.ino.inode())?.is_some() {
            return Ok(entry.ino);
        }
        name.push(b'+');
    }
    let ino = Ino(inode::take_next_number(txn)?);
    let new = Inode {
        links: 2,
        parent: Ino::ROOT,
        ..stand_in(libc::S_IFDIR | 0o700)
    };
    inode::replace(txn, ino, None, Some(&new))?;
    Name::new(salt, Ino::ROOT, &name)?.insert(txn, ino, new.mode)?;
    Ok(ino)
}

pub(super) fn adopt(txn: &mut Txn, salt: &[u8; 16], ino: Ino, name: &str) -> Result<()> {
    let directory = directory(txn, salt)?;
    let adopted = inode::update(txn, ino, |_, inode| {
        if inode.is_dir() {
            inode.parent = directory
        } else {
            inode.links = 1
        }
        Ok(())
    })?;
    Name::new(salt, directory, name.as_bytes())?.insert(txn, ino, adopted.mode)
}

/// Joins the chunks that are newer than a restored tree into one file, in the order in which they
/// were stored. Returns its name and size, if there are any.
pub(super) fn gather_newer_data(store: &Store) -> Result<Option<(String, u64)>> {
    let mut gathered: Option<(Ino, u64)> = None;
    let name_of = |ino: Ino| format!("data-{ino}");
    loop {
        let is_done = store.meta.write(|txn| {
            let Some(from) = txn.get(&store::repair_mark())?.flatten() else {
                return Ok(true);
            };
            let mut chunks = txn.first(&descriptors(), from.0..ALL.end, 256)?;
            txn.put(
                &store::repair_mark(),
                &chunks.last().map(|(last, _)| ChunkId(last + 1)),
            );
            chunks.retain(|(_, chunk)| chunk.kind.is_data() && chunk.count == chunk.dependents);
            for (id, chunk) in chunks {
                let is_whole = |base: &ChunkId| {
                    txn.get(&descriptors().at(base.0))
                        .is_ok_and(|found| found.is_some())
                };
                if !chunk.uses.iter().all(is_whole) {
                    continue;
                }
                let (ino, offset) = match gathered {
                    Some(so_far) => so_far,
                    None => {
                        let ino = Ino(inode::take_next_number(txn)?);
                        inode::replace(txn, ino, None, Some(&stand_in(libc::S_IFREG | 0o600)))?;
                        adopt(txn, &store.salt(), ino, &name_of(ino))?;
                        (ino, 0)
                    }
                };
                let piece = Piece {
                    offset,
                    len: chunk.size.into(),
                    source: Some(Source {
                        chunk: ChunkId(id),
                        skip: 0,
                    }),
                };
                let file = inode::update(txn, ino, |txn, inode| {
                    inode.size += piece.len;
                    let mut edit = MapEdit::new(txn, ino);
                    edit.put(piece)?;
                    edit.finish(inode)
                })?;
                gathered = Some((ino, file.size));
            }
            Ok::<_, crate::fs::Error>(false)
        })?;
        if is_done {
            return Ok(gathered.map(|(ino, size)| (name_of(ino), size)));
        }
        store.journal.checkpoint_if_due()?;
    }
}
