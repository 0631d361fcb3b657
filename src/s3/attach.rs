//! Joins a directory to its bucket: finds or makes the store there, takes the right to write if that
//! is wanted, and brings the directory up to date.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::address::Object;
use super::client::Client;
use super::error::Error;
use super::lease::{Lease, Tags};
use super::manifest::{Manifest, Retired};
use super::mirror::{self, Follower};
use super::pages::Dirty;
use super::publisher::Publisher;
use super::remote_state::{self, BucketOptions, RemoteState, SyncStatus};
use super::root::{Root, State};
use super::tiered::TieredPacks;
use super::writing::Writing;
use super::{Bucket, Role, cache, now};
use crate::disk::{Disk, if_present};
use crate::meta::{self, Meta, RowsExt};
use crate::pack::{PackId, Packs};
use crate::store::commit::checkpoint_row;
use crate::store::{self, Result, StoreConfig, recover, repair_mark, settings};

const DATABASE_CACHE: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Write, even if that replaces a writer that is alive.
    TakeOver,
    /// Write, and trust neither the cache nor that the rows are those that were published.
    Repair,
}

impl BucketOptions {
    /// The store in the bucket. If there is none, `new` becomes it.
    pub fn find_or_make(&self, new: Option<StoreConfig>) -> Result<StoreConfig> {
        let client = Client::new(self)?;
        match (Root::get(&client)?, new) {
            (Some((root, _)), _) => root.config(),
            (None, Some(new)) => {
                Tags::probe(&client)?;
                Root::create(&new, &client)?.config()
            }
            (None, None) => Err(Error::NoStore(self.address.clone()).into()),
        }
    }

    /// Removes what a store that was just made and never used has left in its directory.
    pub fn clear_from(directory: &dyn Disk) {
        for name in directory.list(cache::DIRECTORY).unwrap_or_default() {
            let _ = directory.remove(&format!("{}/{name}", cache::DIRECTORY));
        }
        let _ = directory.remove(remote_state::FILE);
    }
}

impl Bucket {
    /// The disk that a store in `directory` is to be opened on. With a bucket, even reading changes
    /// the directory, so the caller must have that to itself.
    pub fn attach(directory: Arc<dyn Disk>, access: Access) -> Result<Arc<dyn Disk>> {
        let config = match StoreConfig::read(&*directory) {
            // The repair restores the file from this copy.
            Err(store::Error::Settings) if access == Access::Repair => {
                StoreConfig::read_file(&*directory, config::COPY)?
            }
            config => config?,
        };
        if !config.has_bucket || directory.clone().bucket().is_some() {
            return Ok(directory);
        }
        let mut remote_state = RemoteState::read(&*directory)?.ok_or(Error::NoAddress)?;
        let client = Arc::new(Client::new(&remote_state.remote)?);
        let is_ahead = remote_state.status == SyncStatus::Ahead;
        let (lease, root) = match access {
            Access::Read => (None, Root::of(&config, &client)?.0),
            Access::Write | Access::TakeOver | Access::Repair => {
                let take_over = access == Access::TakeOver;
                let end = if is_ahead {
                    log_end(&directory, &config, access)?
                } else {
                    None
                };
                let (lease, root) = Lease::claim(
                    &client,
                    &config,
                    (&mut remote_state, &*directory),
                    end,
                    take_over,
                )?;
                (Some(Arc::new(lease)), root)
            }
        };
        if !is_ahead {
            // They hold only the end of a log that has been published.
            for pack in Packs::list_in(&*directory)? {
                directory.remove(&pack.file())?;
            }
            directory.sync_dir(crate::pack::DIRECTORY)?;
        }
        if !is_ahead && access == Access::Repair {
            remote_state.set_status(SyncStatus::Behind, &*directory)?;
        }
        let heartbeat = lease.as_ref().map(Lease::keep).transpose()?;

        let mut pieces = Default::default();
        let manifest = root
            .state
            .as_ref()
            .map(|state| Manifest::read(&client, state, &mut pieces));
        let mut manifest = manifest.transpose()?.unwrap_or_default();
        if let Some(state) = root.state.as_ref().filter(|_| !is_ahead) {
            catch_up(&client, &directory, &mut remote_state, state, &manifest)?;
        }
        let epoch = lease.as_ref().map_or(root.epoch, |lease| lease.epoch);
        if is_ahead && lease.is_none() {
            // What another writer has retired, these rows may still need.
            manifest
                .retired
                .retain(|object, _| matches!(object, Object::Bundle(_)));
        }
        let (packs, bundles) = take_stock(client.list()?, epoch, &root, &mut manifest, is_ahead);
        if is_ahead && lease.is_none() {
            cache::rescue(&*directory, |pack| !packs.contains_key(&pack))?;
        }
        let packs = TieredPacks::open(
            client.clone(),
            directory.clone(),
            remote_state.remote.cache_size,
            packs,
        )?;
        let packs = Arc::new(packs);

        // What a writer that never left had uploaded was retired just now, and that time must be kept.
        let has_news =
            is_ahead || root.state.is_none() || root.writer.is_some() || access == Access::Repair;
        let role = match lease.zip(heartbeat) {
            Some((lease, heartbeat)) => {
                remote_state.set_status(SyncStatus::Ahead, &*directory)?;
                packs.start_uploaders(&lease)?;
                let publisher =
                    Publisher::new(epoch, root.state.clone(), manifest.clone(), bundles);
                let dirty = if has_news {
                    Dirty::All
                } else {
                    Dirty::default()
                };
                Role::Writer(Writing::new(lease, heartbeat, publisher, dirty))
            }
            None if is_ahead => Role::Stranded,
            None => {
                let (shown, pages) = (root.state.clone(), manifest.pages.clone());
                Role::Follower(Mutex::new(Follower {
                    shown,
                    pieces,
                    pages,
                }))
            }
        };
        let (remote, remote_state, (lag, sizes)) = (
            remote_state.remote.clone(),
            Mutex::new(remote_state),
            Default::default(),
        );
        let bucket = Bucket {
            directory,
            remote,
            remote_state,
            client,
            packs,
            role,
            lag,
            sizes,
        };
        root.state
            .iter()
            .for_each(|state| bucket.count_objects(&manifest, state));
        if is_ahead || (access != Access::Read && root.writer.is_some()) {
            bucket.begin_to_lag();
        }
        if access == Access::Repair {
            bucket.empty_cache()?;
        }
        Ok(Arc::new(bucket))
    }
}

/// The pack in which the directory's log ends. `None` where a repair has to find that out.
fn log_end(
    directory: &Arc<dyn Disk>,
    config: &StoreConfig,
    access: Access,
) -> Result<Option<PackId>> {
    let read = || {
        let meta = Meta::open(directory.clone(), meta::FILE, false, DATABASE_CACHE)?;
        let (rows, packs) = (meta.committed(), Packs::new(directory.clone(), config.salt));
        match (rows.get(&checkpoint_row())?, rows.get(&repair_mark())?) {
            (Some(checkpoint), None) => Ok(Some(recover::read_log(&packs, &checkpoint)?.end.pack)),
            _ => Ok(None),
        }
    };
    read().or_else(|error| {
        if access == Access::Repair {
            Ok(None)
        } else {
            Err(error)
        }
    })
}

/// For a directory that holds nothing of its own, so that a damaged database is simply made anew.
fn catch_up(
    client: &Client,
    directory: &Arc<dyn Disk>,
    remote_state: &mut RemoteState,
    state: &State,
    manifest: &Manifest,
) -> Result<()> {
    let open = || Meta::open(directory.clone(), meta::FILE, true, DATABASE_CACHE);
    if remote_state.status == SyncStatus::At(state.number) && open().is_ok() {
        return Ok(());
    }
    remote_state.set_status(SyncStatus::Behind, &**directory)?;
    let stage = |meta: Meta| mirror::stage(client, &meta, &[], &manifest.pages, &mut |_, _| ());
    match open().and_then(stage) {
        Err(store::Error::Metadata(_)) => {
            if_present(directory.remove(meta::FILE))?;
            stage(Meta::create(directory.clone(), meta::FILE, DATABASE_CACHE)?)?;
        }
        result => result?,
    }
    remote_state.set_status(SyncStatus::At(state.number), &**directory)
}

/// Sorts the objects in the bucket into the packs and the bundles that are in use, with their
/// sizes, and retires the rest.
fn take_stock(
    listing: BTreeMap<Object, u64>,
    epoch: u64,
    root: &Root,
    manifest: &mut Manifest,
    is_ahead: bool,
) -> (BTreeMap<PackId, u64>, BTreeMap<u64, u64>) {
    let blobs = root
        .state
        .iter()
        .flat_map(|state| Publisher::blobs(manifest, state));
    let in_use: BTreeSet<u64> = blobs.map(|blob| blob.bundle).collect();
    // What a writer that never left has uploaded is given its grace from now on.
    let left_at = root
        .state
        .as_ref()
        .filter(|_| root.writer.is_none())
        .map(|state| state.time);
    let since = left_at.unwrap_or_else(now);
    let (mut packs, mut bundles) = (BTreeMap::new(), BTreeMap::new());
    manifest
        .retired
        .retain(|object, _| listing.contains_key(object));
    // A later epoch means that we have been replaced already, and its objects are not ours to judge.
    for (object, size) in listing
        .into_iter()
        .filter(|(object, _)| object.epoch() <= epoch)
    {
        match object {
            _ if manifest.retired.contains_key(&object) => {}
            // A directory that is ahead may need packs that no published state does yet.
            Object::Pack(pack) if is_ahead || manifest.packs.contains_key(&pack) => {
                packs.insert(pack, size);
            }
            Object::Bundle(bundle) if in_use.contains(&bundle) => {
                bundles.insert(bundle, size);
            }
            _ => _ = manifest.retired.insert(object, Retired { since, size }),
        }
    }
    (packs, bundles)
}
