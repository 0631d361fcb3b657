//! The store's part in one backup: takes its chunks and its rows, and makes the snapshot.
//!
//! Until then, all that has come is kept as that of a transfer is. So a backup that breaks off
//! leaves no snapshot, and the next one finds its chunks.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{Made, Origin, Plan};
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::fs::inode::{Part, TreeStats};
use crate::fs::snapshot::access::Access;
use crate::fs::snapshot::own_chunks::OwnChunks;
use crate::fs::snapshot::partial::PartialReceive;
use crate::fs::snapshot::{Snapshot, series};
use crate::fs::{Error, Fs, Ino, Result, Time};
use crate::ingest::{Batch, InFlight, LocalityHint, Piece, Pipeline, StoreSession};
use crate::meta::{RowsExt, decode, encode};
use crate::pack::Stream;
use crate::store::chunks::Trust;
use crate::store::descriptor::{Digest, next_id};
use crate::store::image::{Edit, Merge, RawRow};
use crate::store::{self, Class};

/// A backup that has begun.
pub(super) struct Incoming<'a> {
    fs: &'a Fs,
    access: Access,
    plan: Plan,
    began: Time,
    /// The chunks before this one were stored before it began.
    first_new: ChunkId,
    /// Its root is pinned.
    previous: Option<Snapshot>,
    partial: PartialReceive<'a>,
    /// That of the last batch.
    hint: Mutex<LocalityHint>,
    in_flight: InFlight,
    /// The new tree, and what its leaves so far hold.
    tree: Mutex<Option<(Merge<'a>, TreeStats)>>,
    added_bytes: AtomicU64,
}

impl<'a> Incoming<'a> {
    pub fn begin(
        fs: &'a Fs,
        access: Access,
        plan: Plan,
        previous: Option<Snapshot>,
    ) -> Result<Incoming<'a>> {
        fs.store().check_writable()?;
        let merge = Merge::new(fs.store().reader(), previous.as_ref().map(|it| it.root))?;
        Ok(Incoming {
            fs,
            began: Time::now(),
            first_new: (fs.store().rows().get(&next_id())?).unwrap_or_default(),
            previous,
            partial: (fs.snapshots().partial).begin(
                Digest::of(b'@', &plan.series),
                OwnChunks::of(&access.series),
            )?,
            access,
            plan,
            hint: Mutex::default(),
            in_flight: InFlight::default(),
            tree: Mutex::new(Some((merge, TreeStats::default()))),
            added_bytes: AtomicU64::new(0),
        })
    }

    pub fn find(&self, wanted: &[(Fingerprint, u32)]) -> Result<Vec<Option<ChunkId>>> {
        // Such a fingerprint names no bytes for sure, so they must come and be compared.
        if !self.fs.store().settings().hash.is_trusted() {
            return Ok(vec![None; wanted.len()]);
        }
        let fingerprints: Vec<_> = wanted.iter().map(|(fingerprint, _)| *fingerprint).collect();
        let found = self.partial.keep_sound(&fingerprints, Trust::Bucket)?;
        let of_that_size = |(found, &(_, size)): (Option<(ChunkId, u32)>, &(_, u32))| {
            found.and_then(|(id, stored)| (stored == size).then_some(id))
        };
        Ok(found.into_iter().zip(wanted).map(of_that_size).collect())
    }

    pub fn store(
        &self,
        batch: &Batch,
        replaced: &[Option<ChunkId>],
        origin: Origin,
    ) -> Result<Vec<Piece>> {
        let store = self.fs.store();
        let permit = store.admit(Class::Data, batch.covered() as u64)?;
        let replaced = |offset| {
            let after = batch.spans.partition_point(|span| span.offset <= offset);
            *replaced.get(after.checked_sub(1)?)?
        };
        let mut session = StoreSession::new(store, &permit, Stream::Data(0));
        if self.access.is_partial() {
            // The key must not get a chunk that has more than its own bytes.
            session = session.matching_whole_chunks();
        }
        if origin == Origin::SmallFiles {
            session = session.with_bases_before(self.first_new);
        }
        let mut hint = *self.hint.lock();
        let (pieces, _) = Pipeline {
            session: &mut session,
            hint: &mut hint,
            in_flight: &self.in_flight,
            replaced: &replaced,
        }
        .store(batch)?;
        *self.hint.lock() = hint;
        self.added_bytes.fetch_add(session.added_bytes, Relaxed);

        // The previous snapshot keeps the chunks that it has.
        let to_keep = |piece: &Piece| {
            Some(piece.source?.chunk).filter(|&id| replaced(piece.offset) != Some(id))
        };
        store.write(&permit, |txn| {
            self.partial.keep(txn, pieces.iter().filter_map(to_keep))
        })?;
        Ok(pieces)
    }

    pub fn edit(&self, edits: Vec<Edit>) -> Result<()> {
        let mut tree = self.tree.lock();
        let (merge, stats) = tree.as_mut().ok_or(store::Error::Bug)?;
        for edit in edits {
            merge.apply(edit, &mut |rows, same| self.leaf(rows, same, stats))?;
        }
        Ok(())
    }

    /// `check` sees the new snapshot and the previous one.
    pub fn finish<E: From<Error>>(
        self,
        check: impl FnOnce(&Snapshot, Option<&Snapshot>) -> Result<(), E>,
    ) -> Result<Made, E> {
        let store = self.fs.store();
        let permit = store.admit(Class::Data, 0).map_err(Error::from)?;
        // It pins the branches and the root until the snapshot refers to them.
        let mut pages = store.page_writer(&permit);
        let (merge, mut tree_stats) =
            (self.tree.lock().take()).ok_or(Error::from(store::Error::Bug))?;
        let leaf = &mut |rows: &[RawRow], same| self.leaf(rows, same, &mut tree_stats);
        let root = merge
            .end_leaves(leaf)
            .and_then(|leaves| leaves.root(&mut pages));
        let root = root.map_err(Error::from)?;
        let Plan { series, name, .. } = &self.plan;
        let time = self.plan.time.unwrap_or(self.began);
        let mut snapshot = Snapshot {
            name: (name.clone()).unwrap_or_else(|| series::name_at(series, time)),
            time,
            salt: self.access.salt(store),
            tree_stats,
            root,
            digest: Digest::default(),
            arrived: self.access.is_confined.then_some(self.began),
            counts_as: None,
        };
        snapshot.counts_as =
            (self.access.counts_as(&store.rows(), &snapshot, self.began)).map_err(Error::from)?;
        check(&snapshot, self.previous.as_ref())?;
        let snapshot = self.fs.snapshots().publish(snapshot, name.is_none())?;
        if let Err(error) = self.partial.release() {
            tracing::warn!("some space stays taken until `dedupfs gc`: {error}");
        }
        Ok(Made {
            snapshot,
            added_bytes: self.added_bytes.into_inner() + pages.added_bytes,
        })
    }

    /// Adds a leaf's inodes to `stats`, and stores it unless the previous snapshot has the `same`.
    fn leaf(
        &self,
        rows: &[RawRow],
        same: Option<ChunkId>,
        stats: &mut TreeStats,
    ) -> store::Result<ChunkId> {
        for (key, value) in rows {
            if let Some((_, Part::Inode, _)) = Ino::parse_key(key) {
                stats.replace(TreeStats::default(), TreeStats::of(Some(&decode(value)?)));
            }
        }
        if let Some(page) = same {
            return Ok(page);
        }
        let store = self.fs.store();
        let bytes = encode(&rows);
        let permit = store.admit(Class::Data, bytes.len() as u64)?;
        let mut pages = store.page_writer(&permit);
        let page = pages.leaf(rows)?;
        store.write(&permit, |txn| self.partial.keep_leaf(txn, page, &bytes))?;
        self.added_bytes.fetch_add(pages.added_bytes, Relaxed);
        Ok(page)
    }
}
