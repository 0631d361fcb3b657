//! What one step of the optimizer works with.

use crate::base::parallel::Workers;
use crate::base::{Error, Result};
use crate::ingest::StoreSession;
use crate::pack::group::SOLID_GROUP;
use crate::pack::{Stream, codec};
use crate::store::chunks::{ChunkStore, Loan};
use crate::store::{Class, Permit, Store};

/// A store, leave to change it, and threads with the memory that they need.
pub struct Site<'a> {
    pub store: &'a Store,
    pub permit: Permit,
    pub workers: Workers,
    /// How far into the reserve it may go, once nothing else frees space.
    pub deepest: Class,
    _memory: Loan<'a>,
}

impl<'a> Site<'a> {
    /// As many threads as the write buffers' share, and what the chunk cache can lend, allow at `level`.
    pub fn new(store: &'a Store, level: i32, deepest: Class) -> Result<Site<'a>> {
        // Each has a group to read and one to compress, beside zstd's tables.
        let each = 2 * SOLID_GROUP + codec::tables_for(level, SOLID_GROUP);
        let own = store.options().memory.write_buffers();
        let affordable = own + store.reader().spare_memory();
        let threads = store.options().affordable_threads(affordable, each);
        Ok(Site {
            // The space for each pack is asked for when its turn comes.
            permit: store.admit(Class::Freeing, 0)?,
            _memory: (store.reader()).borrow_memory((threads * each).saturating_sub(own)),
            workers: Workers::start(threads)?,
            store,
            deepest,
        })
    }

    /// Sets space aside for records that replace others.
    pub fn admit(&self, bytes: u64) -> Result<Permit> {
        match self.store.admit(Class::Upkeep, bytes) {
            Err(Error::NoSpace) => self.store.admit(self.deepest, bytes),
            permit => permit,
        }
    }

    pub fn chunks(&self) -> &'a ChunkStore {
        self.store.chunks(&self.permit)
    }

    pub fn session(&self) -> StoreSession<'a> {
        StoreSession::new(self.store, &self.permit, Stream::Optimized)
    }
}
