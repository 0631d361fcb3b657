//! Reads uploaded packs through the cache. Neighbouring blocks come in one request, each block comes
//! once however many want it, and blocks come ahead of a reader that goes from front to back.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::{io, iter, thread};

use bytes::Bytes;
use parking_lot::Mutex;

use super::cache::{BLOCK, Block, Inventory};
use super::tiers::{Tier, Tiers};
use crate::base::bytes::copy_overlap;
use crate::pack::PackId;
use crate::s3::address::Object;
use crate::s3::client::Client;
use crate::s3::error::{Error, Result};

/// The most blocks in one request.
pub const RUN: u64 = 4;
/// The most blocks that may be on their way ahead of need.
const MOST_AHEAD: u64 = 16;
/// How many places are remembered where someone has lately read.
const STREAMS: usize = 32;

/// Other mounts of the bucket, whose caches can be read.
pub trait Peers: Send + Sync {
    /// `len` bytes from `first` on, which lie in one group of [`RUN`] blocks. `None` sends the
    /// caller to the bucket. With `may_delegate`, a peer may be asked to go there instead.
    fn fetch(&self, first: Block, len: u64, may_delegate: bool) -> Option<Vec<u8>>;

    /// How many are answering.
    fn count(&self) -> u64;
}

/// Gets blocks from the cache, a peer or the bucket. Its locks are taken before those of [`Tiers`].
pub struct Fetcher {
    client: Arc<Client>,
    tiers: Arc<Tiers>,
    under_way: Mutex<HashMap<Block, Arc<Run>>>,
    /// The blocks read last, each with how many were read in a row before it.
    recent: Mutex<VecDeque<(Block, u32)>>,
    pub peers: OnceLock<Arc<dyn Peers>>,
    /// Packs that only the bucket is asked for, since a copy of them was wrong or is being checked.
    unshared: Mutex<HashSet<PackId>>,
    pub from_cache: AtomicU64,
    pub from_peers: AtomicU64,
    pub to_peers: AtomicU64,
}

/// Neighbouring blocks of one pack that are on their way.
struct Run {
    first: Block,
    len: u64,
    bytes: OnceLock<Result<Bytes>>,
}

impl Fetcher {
    pub(super) fn new(client: Arc<Client>, tiers: Arc<Tiers>) -> Fetcher {
        Fetcher {
            client,
            tiers,
            under_way: Mutex::default(),
            recent: Mutex::default(),
            peers: OnceLock::new(),
            unshared: Mutex::default(),
            from_cache: AtomicU64::new(0),
            from_peers: AtomicU64::new(0),
            to_peers: AtomicU64::new(0),
        }
    }

    /// Reads from an uploaded pack of `size` bytes.
    pub(super) fn read(
        self: &Arc<Self>,
        pack: PackId,
        size: u64,
        mut buffer: &mut [u8],
        mut offset: u64,
    ) -> io::Result<()> {
        if offset.saturating_add(buffer.len() as u64) > size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while !buffer.is_empty() {
            let number = offset / BLOCK;
            let block = Block { pack, number };
            let len = buffer.len().min((BLOCK - offset % BLOCK) as usize);
            let (part, rest) = buffer.split_at_mut(len);
            self.read_ahead(block);
            self.read_in_block(block, size, part, offset)?;
            buffer = rest;
            offset += len as u64;
        }
        Ok(())
    }

    /// Whether the block is in the cache, or on its way there.
    pub(super) fn expects(&self, block: Block) -> bool {
        self.under_way.lock().contains_key(&block) || self.tiers.cache.holds(block)
    }

    /// The `most` packs that were used last.
    pub fn inventory(&self, most: usize) -> Inventory {
        self.tiers.cache.inventory(most)
    }

    /// The bytes that [`Peers::fetch`] asks for, from the cache or, if allowed, from the bucket.
    pub fn lend(&self, first: Block, len: u64, may_download: bool) -> Option<Vec<u8>> {
        let Ok(Tier::Bucket { size }) = self.tiers.find(first.pack) else {
            return None;
        };
        let end = first.number.checked_mul(BLOCK)?.checked_add(len)?;
        if len > RUN * BLOCK || end > size {
            return None;
        }
        let mut bytes = vec![0; len as usize];
        for (number, part) in (first.number..).zip(bytes.chunks_mut(BLOCK as usize)) {
            let block = Block { number, ..first };
            if self.tiers.cache.read(block, 0, part) {
                continue;
            }
            if !may_download || self.client.is_down() {
                return None;
            }
            // The blocks that follow come with it, and no peer is asked in turn.
            let blocks = end.div_ceil(BLOCK) - number;
            let run = self.plan(&mut self.under_way.lock(), block, blocks, size);
            if let Some(run) = run {
                self.complete(&run, false);
            }
            self.read_in_block(block, size, part, block.offset()).ok()?;
        }
        self.to_peers.fetch_add(len, Relaxed);
        Some(bytes)
    }

    /// From now on these packs are taken only from the bucket.
    pub(super) fn distrust_peers(&self, packs: impl IntoIterator<Item = PackId>) {
        if self.peers.get().is_some() {
            self.unshared.lock().extend(packs);
        }
    }

    fn read_in_block(&self, block: Block, size: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        loop {
            if self.tiers.cache.read(block, offset % BLOCK, buffer) {
                self.from_cache.fetch_add(buffer.len() as u64, Relaxed);
                return Ok(());
            }
            let mut under_way = self.under_way.lock();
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
            .take_while(|block| !under_way.contains_key(block) && !self.tiers.cache.holds(*block))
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
            let result = self.fetch(run, asks_peers);
            if let Ok(bytes) = &result {
                let first = run.first;
                for (number, part) in (first.number..).zip(bytes.chunks(BLOCK as usize)) {
                    self.tiers.cache.insert(Block { number, ..first }, part);
                }
            }
            let mut under_way = self.under_way.lock();
            under_way.retain(|_, other| !std::ptr::eq(&**other, run));
            result
        })
    }

    fn fetch(&self, run: &Run, asks_peers: bool) -> Result<Bytes> {
        if asks_peers && let Some(bytes) = self.borrow(run) {
            return Ok(bytes);
        }
        let range = run.first.offset()..run.first.offset() + run.len;
        let (bytes, _) = self.client.get_range(Object::Pack(run.first.pack), range)?;
        Ok(bytes)
    }

    fn borrow(&self, run: &Run) -> Option<Bytes> {
        let peers = self.peers.get()?;
        if self.unshared.lock().contains(&run.first.pack) {
            return None;
        }
        let bytes = peers.fetch(run.first, run.len, !self.client.is_down())?;
        self.from_peers.fetch_add(run.len, Relaxed);
        Some(bytes.into())
    }

    /// The window doubles with each block that is read in a row, and reaches into the next packs.
    fn read_ahead(self: &Arc<Self>, from: Block) {
        let Some(streak @ 1..) = self.streak(from) else {
            return;
        };
        if self.client.is_down() {
            return;
        }
        let tiers = &self.tiers;
        let space = tiers.cache.size.saturating_sub(tiers.cache.reserved()) / BLOCK / 4;
        let window = (1 << streak.min(8)).min(MOST_AHEAD).min(space);
        let ahead = iter::successors(tiers.block_after(from), |&(it, _)| tiers.block_after(it));
        for (block, size) in ahead.take(window as usize) {
            let mut under_way = self.under_way.lock();
            if under_way.len() as u64 >= MOST_AHEAD {
                return;
            }
            let most = window.min(RUN - block.number % RUN);
            if let Some(run) = self.plan(&mut under_way, block, most, size) {
                let fetcher = self.clone();
                let thread = thread::Builder::new().name("fetcher".into());
                // Without a thread, the run is left to the first who needs it.
                let _ = thread.spawn(move || {
                    fetcher.complete(&run, true);
                });
            }
        }
    }

    /// How many blocks were read in a row before this one. `None` if it is no news.
    fn streak(&self, block: Block) -> Option<u32> {
        let mut recent = self.recent.lock();
        if recent.iter().any(|&(seen, _)| seen == block) {
            return None;
        }
        let leads_here = |seen| {
            let next = self.tiers.block_after(seen);
            next.is_some_and(|(next, _)| next == block)
        };
        let before = recent.iter().find(|&&(seen, _)| leads_here(seen));
        let streak = before.map_or(0, |(_, streak)| streak.saturating_add(1));
        recent.push_front((block, streak));
        recent.truncate(STREAMS);
        Some(streak)
    }
}
