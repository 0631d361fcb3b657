//! Makes a store in a versioned bucket what it was at an earlier time.
//!
//! It only adds versions, so it can itself be undone. The root is deleted first and put back last:
//! in between, and after an interruption, no writer or reader accepts the bucket.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;
use serde::Serialize;

use super::address::Object;
use super::client::versions::{Version, Versions};
use super::client::{Client, Expect, side_by_side};
use super::error::Error;
use super::remote_state::BucketOptions;
use super::root::{self, Root, UNSEEN_EPOCHS};
use super::stamp::Stamp;
use crate::base::progress::Progress;
use crate::base::text;
use crate::crypto::Cipher;
use crate::store::{Result, StoreConfig};

/// How many objects are changed at once.
const PARALLEL: usize = 16;
/// No writers get this many epochs further. An object that says so is planted, to use up the numbers.
const MOST_EPOCHS: u64 = 100_000_000;

/// A store's root as it was at some time.
pub struct Rewind {
    /// The store's settings and keys then.
    pub config: StoreConfig,
    client: Client,
    time: Timestamp,
    root: Bytes,
    written: Timestamp,
}

/// What a rewind has done, or would do. The keys are those of `dedupfs rewind --json`.
#[derive(Default, Serialize)]
pub struct Rewound {
    /// When the root was written, in UTC.
    pub time: String,
    pub restored_objects: u64,
    pub restored_bytes: u64,
    pub removed_objects: u64,
}

/// What a listing has shown of one object.
#[derive(Default)]
struct History {
    /// Its last version up to the time.
    then: Option<Version>,
    /// `None` if it is deleted.
    now: Option<Stamp>,
}

/// What makes an object as it was.
enum Change {
    PutBack(Version, u64),
    Remove(String),
}

impl Rewind {
    /// Finds the root that the bucket had at `time`, and changes nothing.
    pub fn to(time: Timestamp, options: &BucketOptions) -> Result<Rewind> {
        let client = Client::new(options, None)?;
        let versions = Versions::of(&client)?;
        if !versions.are_kept()? {
            return Err(Error::NotVersioned.into());
        }
        let version = root_at(time, &versions)?;
        let root = versions.get(&version)?;
        let config = Error::catch_damage(Root::settings_in(&root, &client))?;
        Ok(Rewind {
            config: config.map_err(|_| Error::RootWasLost(in_utc(version.time)))?,
            written: version.time,
            client,
            time,
            root,
        })
    }

    /// An encrypted store needs the `cipher` of [`Self::config`].
    pub fn run(
        mut self,
        cipher: Option<Arc<Cipher>>,
        is_dry: bool,
        progress: &dyn Progress,
    ) -> Result<Rewound> {
        self.client.cipher = cipher;
        let client = &self.client;
        let mut root = Root::open(&self.root, client)?;
        if !is_dry {
            client.delete_named(root::NAME)?;
        }
        let mut done = Rewound {
            time: in_utc(self.written),
            ..Rewound::default()
        };
        let mut last_epoch = root.epoch;
        let versions = Versions::of(client)?;
        progress.begin("going through the objects", 0);
        for directory in Object::DIRECTORIES {
            self.visit(&versions, directory, |histories| {
                let epochs = histories.keys().map(|object| object.epoch());
                let real = epochs.filter(|epoch| epoch.saturating_sub(root.epoch) < MOST_EPOCHS);
                last_epoch = real.fold(last_epoch, u64::max);
                let count = histories.len() as u64;
                let changes = histories
                    .into_iter()
                    .filter_map(|(object, it)| it.change(object));
                let changes: Vec<Change> = changes.collect();
                changes.iter().for_each(|change| done.count(change));
                if !is_dry {
                    self.apply(&versions, &changes)?;
                }
                Ok(progress.advance(count)?)
            })?;
        }
        if !is_dry {
            // The names of the later objects must never stand for other bytes.
            root.epoch = last_epoch + UNSEEN_EPOCHS;
            self.put_root(root)?;
        }
        Ok(done)
    }

    /// Gives `take` the histories of a directory's objects, a page at a time.
    fn visit(
        &self,
        versions: &Versions,
        directory: &str,
        mut take: impl FnMut(BTreeMap<Object, History>) -> Result<()>,
    ) -> Result<()> {
        let mut histories = BTreeMap::<Object, History>::new();
        let mut from = None;
        loop {
            let page = versions.page(&format!("{directory}/"), from.as_ref())?;
            for version in page.versions {
                if let Some(object) = Object::named(&version.name) {
                    histories.entry(object).or_default().add(version, self.time);
                }
            }
            from = page.next;
            let unfinished = from.as_ref().and_then(|it| Object::named(&it.name));
            let unfinished = unfinished.and_then(|object| histories.remove_entry(&object));
            take(std::mem::replace(
                &mut histories,
                unfinished.into_iter().collect(),
            ))?;
            if from.is_none() {
                return Ok(());
            }
        }
    }

    fn apply(&self, versions: &Versions, changes: &[Change]) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let shares: Vec<_> = changes.chunks(changes.len().div_ceil(PARALLEL)).collect();
        let apply = |change: &Change| match change {
            Change::PutBack(version, _) => versions.put_back(version),
            Change::Remove(name) => self.client.delete_named(name),
        };
        side_by_side(&shares, |share| share.iter().try_for_each(apply)).map(drop)
    }

    /// It names no writer, and no directory has its claim. The next writer lists the bucket, as
    /// after a crash.
    fn put_root(&self, mut root: Root) -> Result<()> {
        root.claim = getrandom::u64().map_err(io::Error::other)?;
        (root.writer, root.deleted_before) = (None, None);
        let bytes = root.to_bytes(&self.client)?;
        match self.client.put(root::NAME, bytes.clone(), Expect::Nothing) {
            Err(Error::Changed) if self.client.get(root::NAME)?.is_some_and(|it| it.0 == bytes) => {
                Ok(())
            }
            put => Ok(put.map(drop)?),
        }
    }
}

/// A busy root has very many versions, so they are read only as far back as `time`.
fn root_at(time: Timestamp, versions: &Versions) -> Result<Version, Error> {
    let mut history = History::default();
    let mut oldest = None;
    let mut from = None;
    loop {
        let page = versions.page(root::NAME, from.as_ref())?;
        for version in page.versions.into_iter().filter(|it| it.name == root::NAME) {
            if version.stamp.is_some() {
                oldest = Some(version.time);
            }
            history.add(version, time);
        }
        from = page.next.filter(|next| next.name == root::NAME);
        if from.is_none() || history.then.is_some() {
            break;
        }
    }
    match (history.then, oldest) {
        (Some(version), _) if version.stamp.is_some() => Ok(version),
        (Some(deletion), _) => Err(Error::RootWasLost(in_utc(deletion.time))),
        (None, Some(oldest)) => Err(Error::NoRootYet(in_utc(oldest))),
        (None, None) => Err(Error::NeverAStore),
    }
}

fn in_utc(time: Timestamp) -> String {
    text::utc(time.as_second().try_into().unwrap_or(0))
}

impl History {
    /// Servers date versions to the second. Among equals the first that is listed is the newest, and
    /// a deletion gives way, since an object too many does no harm.
    fn add(&mut self, version: Version, time: Timestamp) {
        if version.is_current {
            self.now = version.stamp;
        }
        let rank = |it: &Version| (it.time, it.stamp.is_some());
        if version.time <= time
            && self
                .then
                .as_ref()
                .is_none_or(|it| rank(&version) > rank(it))
        {
            self.then = Some(version);
        }
    }

    fn change(self, object: Object) -> Option<Change> {
        match self
            .then
            .and_then(|version| Some((version.stamp?, version)))
        {
            Some((stamp, version))
                if version.is_current || (stamp.tag.is_some() && self.now == Some(stamp)) =>
            {
                None
            }
            Some((stamp, version)) => Some(Change::PutBack(version, stamp.size)),
            None => self.now.map(|_| Change::Remove(object.name())),
        }
    }
}

impl Rewound {
    fn count(&mut self, change: &Change) {
        match change {
            Change::PutBack(_, size) => {
                self.restored_objects += 1;
                self.restored_bytes += size;
            }
            Change::Remove(_) => self.removed_objects += 1,
        }
    }
}
