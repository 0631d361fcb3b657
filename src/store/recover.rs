//! Finds the commits that the packs hold beyond the last checkpoint, and where the log ends.

use std::io;

use super::commit::Checkpoint;
use super::{Error, Result};
use crate::base::ChunkId;
use crate::disk::Disk;
use crate::meta::Changes;
use crate::pack::record::Head;
use crate::pack::{DIRECTORY, Found, Packs, Position};

pub(crate) struct Recovered {
    pub changes: Changes,
    pub sequence: u64,
    /// What follows this was never committed.
    pub end: Position,
    /// The highest id in the log, described or not.
    pub newest_chunk: ChunkId,
}

struct Intent {
    sequence: u64,
    end: Position,
    rows: Vec<u8>,
}

pub(crate) fn read_log(packs: &Packs, checkpoint: &Checkpoint) -> Result<Recovered> {
    let start = checkpoint.position;
    let (mut records, mut gaps, mut synced) = (Vec::new(), Vec::new(), start);
    let mut newest_chunk = ChunkId(0);
    for pack in packs.list()?.into_iter().filter(|&pack| pack >= start.pack) {
        for found in packs.scan(start.max(pack.start()))? {
            match found? {
                Found::Gap(at) => gaps.push(at),
                Found::Record(place, record) => match &record.head {
                    Head::Chunk(head) => newest_chunk = newest_chunk.max(head.id),
                    &Head::LogRecord { sequence, durable } => {
                        synced = synced.max(durable);
                        let rows = record.payload().to_vec();
                        records.push(Intent {
                            sequence,
                            end: place.end(),
                            rows,
                        });
                    }
                },
            }
        }
    }
    // A gap in what had been synced is rot, and spoils only its own chunks. A later gap is a torn
    // write, and no commit after it had been reported as done.
    let torn = gaps.into_iter().find(|&gap| gap >= synced);
    let mut recovered = Recovered {
        changes: Changes::default(),
        sequence: checkpoint.sequence,
        end: start,
        newest_chunk,
    };
    for intent in records
        .into_iter()
        .filter(|intent| torn.is_none_or(|torn| intent.end <= torn))
    {
        if intent.sequence != recovered.sequence + 1 {
            return Err(Error::metadata("the packs show commits that it lacks"));
        }
        recovered.changes.absorb(Changes::from_bytes(&intent.rows)?);
        (recovered.sequence, recovered.end) = (intent.sequence, intent.end);
    }
    Ok(recovered)
}

/// Removes what follows the log's end, and makes the rest durable: after a kill it may still be in
/// the kernel's cache alone. Returns where to write next.
pub(crate) fn trim(disk: &dyn Disk, packs: &Packs, end: Position) -> io::Result<Position> {
    for pack in packs
        .list()?
        .into_iter()
        .rev()
        .take_while(|&pack| pack > end.pack)
    {
        packs.remove(pack)?;
    }
    let size = packs.size(end.pack)?;
    if let Some(size) = size {
        let file = packs.file(end.pack)?;
        if size > end.offset {
            file.resize(end.offset)?;
        }
        file.sync()?;
    }
    disk.sync_dir(DIRECTORY)?;
    // A pack that was lost or cut short takes no more records, which would land where others were.
    Ok(if size.unwrap_or(0) < end.offset {
        end.pack.next().start()
    } else {
        end
    })
}
