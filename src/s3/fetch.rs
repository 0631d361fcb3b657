//! Reads uploaded packs through the cache. Neighbouring blocks come in one request, each block comes
//! once however many want it, and blocks come ahead of a reader that goes from front to back.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::{io, thread};

use bytes::Bytes;
use parking_lot::Mutex;

use super::Peers;
use super::address::Object;
use super::cache::{BLOCK, Block};
use super::error::{Error, Result};
use super::tiered::TieredPacks;
use crate::base::bytes::copy_overlap;
use crate::pack::PackId;

/// The most blocks in one request, and the most that may be on their way ahead of need.
pub const RUN: u64 = 4;
const MOST_AHEAD: u64 = 16;
/// How many places are remembered where someone has lately read.
const STREAMS: usize = 32;

/// Neighbouring blocks of one pack that are on their way.
struct Run {
    first: Block,
    len: u64,
    bytes: OnceLock<Result<Bytes>>,
}

#[derive(Default)]
pub struct Fetches {
    under_way: Mutex<HashMap<Block, Arc<Run>>>,
    /// The blocks read last, each with how many were read in a row before it.
    recent: Mutex<VecDeque<(Block, u32)>>,
    pub peers: OnceLock<Arc<dyn Peers>>,
    pub from_cache: AtomicU64,
    pub from_peers: AtomicU64,
    pub to_peers: AtomicU64,
}

impl TieredPacks {
    /// `len` bytes, which are whole blocks from `first` on.
    fn download(&self, first: Block, len: u64) -> Result<Bytes> {
        let range = first.offset()..first.offset() + len;
        Ok(self.client.get_range(Object::Pack(first.pack), range)?.0)
    }

    pub fn read_uploaded(
        self: &Arc<Self>,
        (pack, size): (PackId, u64),
        mut buffer: &mut [u8],
        mut offset: u64,
    ) -> io::Result<()> {
        if offset.saturating_add(buffer.len() as u64) > size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while !buffer.is_empty() {
            let block = Block {
                pack,
                number: offset / BLOCK,
            };
            let part;
            (part, buffer) =
                buffer.split_at_mut(buffer.len().min((BLOCK - offset % BLOCK) as usize));
            self.read_ahead(block);
            self.read_in_block(block, size, part, offset)?;
            offset += part.len() as u64;
        }
        Ok(())
    }

    /// The start of a block, fetched with those that follow up to `end`. No peer is asked in turn.
    pub fn read_for_a_peer(
        &self,
        block: Block,
        end: u64,
        size: u64,
        buffer: &mut [u8],
    ) -> Result<()> {
        let most = end.div_ceil(BLOCK) - block.number;
        let run = self.plan(&mut self.fetches.under_way.lock(), block, most, size);
        run.inspect(|run| _ = self.complete(run, false));
        self.read_in_block(block, size, buffer, block.offset())
    }

    fn read_in_block(&self, block: Block, size: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        loop {
            if self.cache.read(block, offset % BLOCK, buffer) {
                self.fetches
                    .from_cache
                    .fetch_add(buffer.len() as u64, Relaxed);
                return Ok(());
            }
            let mut under_way = self.fetches.under_way.lock();
            let run = under_way.get(&block).cloned();
            let Some(run) = run.or_else(|| self.plan(&mut under_way, block, 1, size)) else {
                continue;
            };
            drop(under_way);
            let bytes = self.complete(&run, true).as_ref().map_err(Error::clone)?;
            copy_overlap(bytes, run.first.offset(), buffer, offset);
            return Ok(());
        }
    }

    /// A run of those blocks, up to `most` from `first` on, that are neither here nor on their way.
    fn plan(
        &self,
        under_way: &mut HashMap<Block, Arc<Run>>,
        first: Block,
        most: u64,
        size: u64,
    ) -> Option<Arc<Run>> {
        let blocks: Vec<Block> = (first.number..size.div_ceil(BLOCK).min(first.number + most))
            .map(|number| Block { number, ..first })
            .take_while(|block| !under_way.contains_key(block) && !self.cache.holds(*block))
            .collect();
        let len = (blocks.last()?.offset() + BLOCK).min(size) - first.offset();
        let run = Arc::new(Run {
            first,
            len,
            bytes: OnceLock::new(),
        });
        under_way.extend(blocks.into_iter().map(|block| (block, run.clone())));
        Some(run)
    }

    /// Whoever comes first does the work, and the others wait for it.
    fn complete<'r>(&self, run: &'r Run, asks_peers: bool) -> &'r Result<Bytes> {
        run.bytes.get_or_init(|| {
            let borrowed = asks_peers
                .then(|| self.borrow(run.first, run.len))
                .flatten();
            let result = borrowed.map_or_else(|| self.download(run.first, run.len), Ok);
            let blocks = (run.first.number..).map(|number| Block {
                number,
                ..run.first
            });
            let parts = result.iter().flat_map(|bytes| bytes.chunks(BLOCK as usize));
            blocks
                .zip(parts)
                .for_each(|(block, bytes)| self.cache.insert(block, bytes));
            self.fetches
                .under_way
                .lock()
                .retain(|_, other| !std::ptr::eq(&**other, run));
            result
        })
    }

    /// The window doubles with each block that is read in a row, and reaches into the next packs.
    fn read_ahead(self: &Arc<Self>, from: Block) {
        let Some(streak @ 1..) = self.streak(from) else {
            return;
        };
        if self.client.is_down() {
            return;
        }
        let space = self.cache.size.saturating_sub(self.cache.reserved()) / BLOCK / 4;
        let window = (1 << streak.min(8)).min(MOST_AHEAD).min(space);
        let ahead = std::iter::successors(self.block_after(from), |&(it, _)| self.block_after(it));
        for (block, size) in ahead.take(window as usize) {
            let mut under_way = self.fetches.under_way.lock();
            if under_way.len() as u64 >= MOST_AHEAD {
                return;
            }
            let most = window.min(RUN - block.number % RUN);
            if let Some(run) = self.plan(&mut under_way, block, most, size) {
                let packs = self.clone();
                // Without a thread, the run is left to the first who needs it.
                let _ = (thread::Builder::new().name("fetcher".into()))
                    .spawn(move || _ = packs.complete(&run, true));
            }
        }
    }

    /// How many blocks were read in a row before this one. `None` if it is no news.
    fn streak(&self, block: Block) -> Option<u32> {
        let mut recent = self.fetches.recent.lock();
        if recent.iter().any(|&(seen, _)| seen == block) {
            return None;
        }
        let leads_here = |seen| {
            self.block_after(seen)
                .is_some_and(|(next, _)| next == block)
        };
        let before = recent.iter().find(|&&(seen, _)| leads_here(seen));
        let streak = before.map_or(0, |(_, streak)| streak.saturating_add(1));
        recent.push_front((block, streak));
        recent.truncate(STREAMS);
        Some(streak)
    }
}
