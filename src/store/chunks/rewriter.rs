//! Gives stored chunks new records.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::base::{ChunkId, Error, Result};
use crate::meta::{Meta, RowsExt, Txn};
use crate::pack::codec::Compression;
use crate::pack::group::{self, NewRecord};
use crate::pack::optimized::{self, Mark};
use crate::pack::record::{Head, Kind, Record};
use crate::pack::{Location, PackId, PackWriter, Stream, catalog};
use crate::store::counts::Counts;
use crate::store::descriptor::{Descriptor, described_in, descriptors};

/// Where the chunks were when their new records were made.
pub type Origins = HashMap<ChunkId, Location>;

/// Which pack new records go to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    Pages,
    Rewritten,
    Optimized(Mark),
}

/// Replaces records, such that each chunk's last record is its true one.
pub struct Rewriter {
    meta: Arc<Meta>,
    /// `None` if the store is open read-only.
    writer: Option<Arc<PackWriter>>,
    /// Holds the mark of the pack that optimized records last went to.
    rewriting: Mutex<Option<Mark>>,
}

/// While this exists, nobody else moves or removes a chunk.
pub struct Rewriting<'a> {
    rewriter: &'a Rewriter,
    last_mark: MutexGuard<'a, Option<Mark>>,
}

impl Rewriter {
    pub(super) fn new(meta: Arc<Meta>, writer: Option<Arc<PackWriter>>) -> Rewriter {
        Rewriter {
            meta,
            writer,
            rewriting: Mutex::default(),
        }
    }

    pub fn lock(&self) -> Rewriting<'_> {
        Rewriting {
            rewriter: self,
            last_mark: self.rewriting.lock(),
        }
    }

    /// Copies the live chunks among these records of one pack to a later pack.
    pub fn move_records(&self, records: &[(Location, Record)]) -> Result<()> {
        let Some((first, _)) = records.first() else {
            return Ok(());
        };
        let mark = optimized::mark_of(&self.meta.read(), first.at.pack)?;
        for to in [
            mark.map_or(Destination::Rewritten, Destination::Optimized),
            Destination::Pages,
        ] {
            while !self.try_moving(records, to)? {}
        }
        Ok(())
    }

    /// False if some are left, because a chunk of their group has moved meanwhile.
    fn try_moving(&self, records: &[(Location, Record)], to: Destination) -> Result<bool> {
        let is_data = to != Destination::Pages;
        let mut origins = Origins::new();
        let mut copies = Vec::new();
        for (location, record) in records {
            let mut live = described_in(&self.meta.read(), &record.head, *location)?;
            live.retain(|(_, descriptor)| descriptor.kind.is_data() == is_data);
            origins.extend(live.iter().map(|(id, _)| (*id, *location)));
            if !live.is_empty() {
                copies.extend(without_dead_chunks(record, &live)?);
            }
        }
        let count = copies.len();
        Ok(self.lock().replace(to, copies, &origins)? == count)
    }
}

/// A group that does not decode is left where it is.
fn without_dead_chunks<'a>(
    record: &'a Record,
    live: &[(ChunkId, Descriptor)],
) -> Result<Vec<NewRecord<'a>>> {
    let head = match &record.head {
        Head::Group(head) if live.len() < head.members.len() => head,
        head => {
            let payload = record.payload().into();
            return Ok(vec![NewRecord {
                head: head.clone(),
                payload,
            }]);
        }
    };
    let Some(payloads) = group::decompress(head, record.payload()) else {
        return Ok(Vec::new());
    };
    let mut members = group::split(head, &payloads);
    members.retain(|member| live.iter().any(|(id, _)| *id == member.head.id));
    let records = group::compress_and_check(&members, Compression::Zstd(head.level))?;
    Ok(records.into_iter().map(NewRecord::into_owned).collect())
}

impl Rewriting<'_> {
    /// Appends the records, but for those with a chunk that has left its origin, and has the
    /// descriptors follow. Returns how many it has appended. The caller keeps new bases pinned.
    pub fn replace(
        &mut self,
        to: Destination,
        records: Vec<NewRecord>,
        origins: &Origins,
    ) -> Result<usize> {
        let Rewriter { meta, writer, .. } = self.rewriter;
        let mut current = Vec::new();
        for record in records {
            if self.is_current(&record.head, origins)? {
                current.push(record);
            }
        }
        if current.is_empty() {
            return Ok(0);
        }
        let newest_origin = origins.values().map(|origin| origin.at.pack).max();
        let parts: Vec<_> = current.iter().map(NewRecord::parts).collect();
        let writer = writer.as_deref().ok_or(Error::ReadOnly)?;
        let stream = match to {
            Destination::Pages => Stream::Pages,
            Destination::Rewritten => Stream::Rewritten,
            Destination::Optimized(mark) => {
                if self.last_mark.replace(mark) != Some(mark) {
                    writer.close_stream(Stream::Optimized);
                }
                Stream::Optimized
            }
        };
        let appended = writer.append(stream, newest_origin.unwrap_or(PackId(0)), &parts)?;
        meta.write(|txn| {
            if let Destination::Optimized(mark) = to {
                for pack in appended.packs() {
                    let live = catalog::live_in(txn, pack)?;
                    optimized::set_mark(txn, pack, live, Some(mark))?;
                }
            }
            for (record, &location) in current.iter().zip(&appended.locations) {
                for (id, new) in Descriptor::of_record(&record.head, location) {
                    relocate(txn, id, &new)?;
                }
            }
            Ok::<_, Error>(())
        })?;
        Ok(current.len())
    }

    fn is_current(&self, head: &Head, origins: &Origins) -> Result<bool> {
        let rows = self.rewriter.meta.read();
        for chunk in head.chunks() {
            let descriptor = rows.get(&descriptors().at(chunk.id.0))?;
            if descriptor.is_none_or(|now| origins.get(&chunk.id) != Some(&now.location)) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Takes over what `new` says of the chunk's record, and keeps its counts.
fn relocate(txn: &mut Txn, id: ChunkId, new: &Descriptor) -> Result<()> {
    let mut old_uses = new.uses.clone();
    txn.change_descriptor(id, |descriptor| {
        old_uses = std::mem::replace(&mut descriptor.uses, new.uses.clone());
        descriptor.kind = new.kind;
        descriptor.location = new.location;
        descriptor.share = new.share;
        if new.kind != Kind::Plain {
            descriptor.sketch = None;
        }
        Ok(())
    })?;
    if old_uses != new.uses {
        txn.adjust_dependents(&new.uses, 1)?;
        txn.adjust_dependents(&old_uses, -1)?;
    }
    Ok(())
}
