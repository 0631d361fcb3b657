//! Gives a place to what a repair finds without one.

use super::checker::REPAIR;
use super::inodes::stand_in;
use crate::base::ChunkId;
use crate::fs::directory::Name;
use crate::fs::extents::MapEdit;
use crate::fs::{Error, Ino, Result, inode};
use crate::ingest::{Piece, Source};
use crate::meta::{ALL, RowsExt, Txn};
use crate::store::descriptor::{Descriptor, descriptors};
use crate::store::{Store, counts, repair_mark};

/// Descriptors looked at in one transaction.
const BATCH: usize = 256;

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
    let new = stand_in(libc::S_IFDIR | 0o700, 2);
    inode::replace(txn, ino, None, Some(&new))?;
    Name::new(salt, Ino::ROOT, &name)?.insert(txn, ino, new.mode)?;
    Ok(ino)
}

pub fn adopt(txn: &mut Txn, salt: &[u8; 16], ino: Ino, name: &str) -> Result<()> {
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

/// A file of chunks that no other file claims.
#[derive(Clone, Copy)]
pub struct Gathered {
    ino: Ino,
    pub size: u64,
}

impl Gathered {
    pub fn name(&self) -> String {
        format!("data-{}", self.ino)
    }

    fn create(txn: &mut Txn, salt: &[u8; 16]) -> Result<Gathered> {
        let ino = Ino(inode::take_next_number(txn)?);
        inode::replace(txn, ino, None, Some(&stand_in(libc::S_IFREG | 0o600, 1)))?;
        let file = Gathered { ino, size: 0 };
        adopt(txn, salt, ino, &file.name())?;
        Ok(file)
    }

    fn append(&mut self, txn: &mut Txn, chunk: ChunkId, len: u64) -> Result<()> {
        let piece = Piece {
            offset: self.size,
            len,
            source: Some(Source { chunk, skip: 0 }),
        };
        self.size += len;
        inode::update(txn, self.ino, |txn, inode| {
            inode.size = self.size;
            let mut edit = MapEdit::new(txn, self.ino);
            edit.put(piece)?;
            edit.finish(inode)
        })?;
        Ok(())
    }
}

/// Joins the chunks that are newer than a restored tree into one file, in the order in which they
/// were stored. Those before `guarded_below` have one reference that is nobody's claim.
pub fn gather_newer_data(store: &Store, guarded_below: ChunkId) -> Result<Option<Gathered>> {
    let mut gathered = None;
    while let Some(from) = store.rows().get(&repair_mark())?.flatten() {
        gathered = store.change(REPAIR, |txn| {
            let mut gathered: Option<Gathered> = gathered;
            let chunks = txn.first(&descriptors(), from.0..ALL.end, BATCH)?;
            let next = chunks.last().map(|(last, _)| ChunkId(last + 1));
            txn.put(&repair_mark(), &next);
            for (id, stored) in chunks {
                let id = ChunkId(id);
                let chunk = counts::exact(txn, id, stored)?;
                let is_claimed = chunk.count > chunk.dependents + u64::from(id < guarded_below);
                if chunk.kind.is_data() && !is_claimed && has_its_bases(txn, &chunk)? {
                    let mut file = match gathered {
                        Some(file) => file,
                        None => Gathered::create(txn, &store.salt())?,
                    };
                    file.append(txn, id, chunk.size.into())?;
                    gathered = Some(file);
                }
            }
            Ok::<_, Error>(gathered)
        })?;
    }
    Ok(gathered)
}

fn has_its_bases(txn: &Txn, chunk: &Descriptor) -> Result<bool> {
    Ok(chunk.all_bases(txn)?.values().all(|&is_there| is_there))
}
