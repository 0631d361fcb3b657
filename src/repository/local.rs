//! A store that this process has open.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};

use super::incoming::Incoming;
use super::{Made, Opened, Origin, Outset, Plan, Repository};
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::fs::snapshot::access::Access;
use crate::fs::snapshot::listing::{Catalog, Listed};
use crate::fs::snapshot::soundness::Soundness;
use crate::fs::snapshot::{self, Snapshot, series};
use crate::fs::{Error, Fs, Ino, Refusal, Result};
use crate::ingest::{Batch, Piece};
use crate::pack::{PackId, Position};
use crate::store::image::{self, Edit};
use crate::store::{self, Chunk, Pins};

/// Works on the store directly. A mount has one for each command that calls it.
pub struct Local<'a> {
    fs: &'a Fs,
    access: Access,
    /// The roots of the opened snapshots.
    roots: Mutex<HashMap<ChunkId, Pins>>,
    backup: RwLock<Option<Incoming<'a>>>,
}

fn no_backup() -> Error {
    store::Error::Refused("no backup has begun".into()).into()
}

impl<'a> Local<'a> {
    pub fn new(fs: &'a Fs) -> Local<'a> {
        Local::limited_to(fs, Access::default())
    }

    /// It keeps to the limits on names. Whoever takes chunks' ids from the key must keep to the rest.
    pub fn limited_to(fs: &'a Fs, access: Access) -> Local<'a> {
        Local {
            fs,
            access,
            roots: Mutex::default(),
            backup: RwLock::default(),
        }
    }

    /// For each fingerprint and size, a sound chunk that the backup may use.
    pub fn find(&self, wanted: &[(Fingerprint, u32)]) -> Result<Vec<Option<ChunkId>>> {
        self.backup()?.find(wanted)
    }

    /// As [`Repository::read`], for a caller that may stop early.
    pub fn read_each(&self, ids: &[ChunkId]) -> impl Iterator<Item = Result<Option<Arc<Chunk>>>> {
        let reader = self.fs.store().reader();
        // One alone is likely to be followed by its neighbours.
        let at_hand = (ids.len() > 1).then(|| reader.announce(ids, |_| true));
        ids.iter().map(move |&id| {
            let _until_the_last = &at_hand;
            match reader.read(id) {
                Err(error) if error.is_about_a_chunk() => Ok(None),
                Err(store::Error::Metadata(_)) => Ok(None),
                result => Ok(Some(result?)),
            }
        })
    }

    /// As [`Repository::finish`], if `check` accepts the new snapshot. It is shown the previous one too.
    pub fn finish_if<E: From<Error>>(
        &self,
        check: impl FnOnce(&Snapshot, Option<&Snapshot>) -> Result<(), E>,
    ) -> Result<Made, E> {
        let backup = self.backup.write().take();
        backup.ok_or_else(no_backup)?.finish(check)
    }

    fn backup(&self) -> Result<MappedRwLockReadGuard<'_, Incoming<'a>>> {
        RwLockReadGuard::try_map(self.backup.read(), Option::as_ref).map_err(|_| no_backup())
    }

    fn hold(&self, name: &[u8]) -> Result<Opened> {
        let store = self.fs.store();
        let (number, _) = snapshot::require(&store.rows(), name)?;
        let pinned = snapshot::pin(store, number)?;
        let (snapshot, pins) = pinned.ok_or_else(|| Refusal::Missing(name.to_vec()))?;
        self.roots.lock().insert(snapshot.root, pins);
        let leaves = image::leaves(store.reader(), snapshot.root)?;
        Ok(Opened { snapshot, leaves })
    }

    /// Opens a snapshot that a backup is to build on, and gives its highest inode. `None` if it is
    /// damaged: the backup then reads every file, which heals the chunks that it needs.
    fn open_if_sound(&self, name: &[u8]) -> Result<Option<(Opened, Ino)>> {
        let store = self.fs.store();
        let opened = self.hold(name)?;
        if !Soundness::survey(store)?.is_whole(&opened.snapshot)? {
            return Ok(None);
        }
        let mut last_page = None;
        for leaf in &opened.leaves {
            last_page = Some(store.reader().read(leaf.page)?);
        }
        let rows = image::rows_of(last_page.as_deref().ok_or(store::Error::Bug)?)?;
        let last = rows.last().and_then(|(key, _)| Ino::parse_key(key));
        Ok(last.map(|(ino, ..)| (opened, ino)))
    }
}

impl Repository for Local<'_> {
    fn snapshots(&self, series: &[Vec<u8>]) -> Result<Vec<Listed>> {
        let store = self.fs.store();
        let chosen = self.access.chosen(&store.rows(), series)?;
        Ok(Catalog::of(&store.rows(), chosen)?.describe(Some(store.salt())))
    }

    fn open(&self, name: &[u8]) -> Result<Opened> {
        self.access.require_reading()?;
        self.hold(&self.access.resolve_name(self.fs.store(), name)?)
    }

    fn read(&self, ids: &[ChunkId]) -> Result<Vec<Option<Arc<Chunk>>>> {
        self.read_each(ids).collect()
    }

    fn locate(&self, ids: &[ChunkId]) -> Result<Vec<Position>> {
        let reader = self.fs.store().reader();
        let describe = |id| reader.descriptor(id).ok().flatten();
        let locate = |&id| {
            let own = describe(id)?;
            let closest_base = own.bases().last().and_then(|&base| describe(base));
            Some(closest_base.unwrap_or(own).location.at)
        };
        // A chunk that has no place is found damaged when it is read.
        let places = ids.iter().map(|id| locate(id).unwrap_or(PackId(0).start()));
        Ok(places.collect())
    }

    fn begin(&self, plan: &Plan) -> Result<Outset> {
        let mut plan = plan.clone();
        if let Some(own) = self
            .access
            .series
            .first()
            .filter(|_| !plan.is_series_chosen)
        {
            plan.series.clone_from(own);
        }
        series::check(&plan.series)?;
        self.access.require_series(&plan.series)?;
        if let Some(name) = &plan.name {
            self.access.require(name)?;
            self.fs.snapshots().require_free(name)?;
        }
        let joined = plan
            .name
            .as_deref()
            .map_or(Some(&plan.series[..]), series::of);
        let salt = self.access.salt(self.fs.store());
        let last = series::last_backup(self.fs.store(), joined, salt)?;
        let previous = match last.map(|it| self.open_if_sound(&it.name)) {
            Some(Err(Error::Store(error))) if error.is_about_a_chunk() => None,
            // It has just been deleted.
            None | Some(Err(Error::Snapshot(_))) => None,
            Some(opened) => opened?,
        };
        let (previous, last_ino) = previous.unzip();
        if !plan.is_dry_run {
            let snapshot = previous.as_ref().map(|it| it.snapshot.clone());
            *self.backup.write() = Some(Incoming::begin(
                self.fs,
                self.access.clone(),
                plan,
                snapshot,
            )?);
        }
        Ok(Outset {
            settings: self.fs.store().settings(),
            salt,
            previous,
            last_ino: last_ino.unwrap_or(Ino::ROOT),
        })
    }

    fn store(
        &self,
        batch: &Batch,
        replaced: &[Option<ChunkId>],
        origin: Origin,
    ) -> Result<Vec<Piece>> {
        self.backup()?.store(batch, replaced, origin)
    }

    fn edit(&self, edits: Vec<Edit>) -> Result<()> {
        self.backup()?.edit(edits)
    }

    fn finish(&self) -> Result<Made> {
        self.finish_if(|_, _| Ok(()))
    }
}
