//! Makes the directory's rows those of a published state: on a new machine, after another writer, and
//! again and again under a read-only mount.

use std::collections::HashMap;

use super::bundle;
use super::client::Client;
use super::manifest::{Manifest, Pieces};
use super::pages::{self, Page};
use super::remote_state::SyncStatus;
use super::root::{Root, State};
use super::{Bucket, Role};
use crate::meta::{Changes, Meta, Rows};
use crate::store::{Result, Store};

/// The memory of the changed rows that are saved together.
const BATCH: usize = 8 << 20;

/// Gets the key of each row that changes, with its old value and again with its new one.
pub type Notice<'a> = dyn FnMut(&[u8], &[u8]) + 'a;

/// What a read-only mount remembers between states.
#[derive(Default)]
pub struct Follower {
    pub shown: Option<State>,
    pub pieces: Pieces,
    /// Those that the database holds. Empty while that is in doubt.
    pub pages: Vec<Page>,
}

/// Writes to the database, where readers see nothing of it until [`Meta::show_staged`]. It compares
/// before it writes, so it can be run again after a crash. `held` are pages known to be there.
pub fn stage(
    client: &Client,
    meta: &Meta,
    held: &[Page],
    wanted: &[Page],
    notice: &mut Notice,
) -> Result<()> {
    let rows = meta.staged()?;
    let held: HashMap<_, _> = pages::ranges(held)
        .map(|(keys, blob)| (keys, blob.hash))
        .collect();
    let (mut ranges, mut blobs) = (Vec::new(), Vec::new());
    for (keys, blob) in pages::ranges(wanted) {
        let hash = held
            .get(&keys)
            .map_or_else(|| pages::hash(&rows, keys.clone()), |&it| Ok(it))?;
        if hash != blob.hash {
            ranges.push(keys);
            blobs.push(blob);
        }
    }
    let mut batch = Changes::default();
    let mut set = |key: &[u8], value: Option<&[u8]>| {
        batch.set(key.into(), value.map(Box::from));
        if batch.memory() > BATCH {
            meta.stage(&std::mem::take(&mut batch))
        } else {
            Ok(())
        }
    };
    bundle::fetch(client, &blobs, |at, page| {
        let mut new = pages::decode(page)?;
        rows.scan_raw(ranges[at].clone(), &mut |key, old| {
            if new.get(key) == Some(&old) {
                new.remove(key);
            } else {
                notice(key, old);
                set(key, None)?;
            }
            Ok(true)
        })?;
        new.into_iter().try_for_each(|(key, value)| {
            notice(key, value);
            set(key, Some(value))
        })
    })?;
    meta.stage(&batch)
}

impl Bucket {
    /// Fills an empty database with the rows of the last published state. False if there is none.
    pub(crate) fn fetch_rows(&self, meta: &Meta) -> Result<bool> {
        let Some(state) = Root::get(&self.client)?.and_then(|(root, _)| root.state) else {
            return Ok(false);
        };
        let manifest = Manifest::read(&self.client, &state, &mut Pieces::new())?;
        stage(&self.client, meta, &[], &manifest.pages, &mut |_, _| ())?;
        meta.show_staged().map(|()| true)
    }
}

impl Store {
    /// Moves a read-only store on to the last published state, all at once. False if there is no
    /// newer one. What `notice` hears before a failure takes effect with the next success.
    pub fn follow_bucket(&self, notice: &mut Notice) -> Result<bool> {
        let Some(
            bucket @ Bucket {
                role: Role::Follower(follower),
                ..
            },
        ) = self.bucket()
        else {
            return Ok(false);
        };
        let (follower, client) = (&mut *follower.lock(), &bucket.client);
        let (root, _) = Root::of(&self.config, client)?;
        let shown = follower.shown.as_ref().map(|state| state.number);
        let Some(state) = root.state.filter(|state| Some(state.number) > shown) else {
            bucket.lag.store(None);
            return Ok(false);
        };
        bucket.begin_to_lag();
        let manifest = Manifest::read(client, &state, &mut follower.pieces)?;
        bucket
            .remote_state
            .lock()
            .set_status(SyncStatus::Behind, &*bucket.directory)?;
        stage(
            client,
            &self.meta,
            &std::mem::take(&mut follower.pages),
            &manifest.pages,
            notice,
        )?;

        // Readers of the old rows and of the new must both find their packs.
        bucket.packs.add_uploaded(&manifest.packs);
        self.note_removals();
        self.meta.show_staged()?;
        self.note_removals();
        bucket.packs.keep_only(&manifest.packs);
        bucket.count_objects(&manifest, &state);
        (follower.shown, follower.pages) = (Some(state), manifest.pages);
        bucket.lag.store(None);
        Ok(true)
    }
}
