//! Joins a directory to its bucket: finds or makes the store there, takes the right to write if that
//! is wanted, and brings the directory up to date.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::address::Object;
use super::bundle;
use super::client::Client;
use super::error::Error;
use super::follower::Follower;
use super::key_marks;
use super::lease::{Claimant, Lease, LogEnd, Tags};
use super::listing;
use super::lost_root::root_or_loss;
use super::manifest::{self, Level, Manifest, Retired};
use super::mirror;
use super::packs::{self, CACHE_DIRECTORY, PackStamps, TieredPacks, Tiers};
use super::publisher::Publisher;
use super::remote_state::{self, BucketOptions, RemoteState, SyncStatus};
use super::report::Gauges;
use super::root::{Root, State};
use super::stamp::Listing;
use super::writer::{self, Writer};
use crate::base::ignore_no_space;
use crate::disk::{Disk, if_present};
use crate::meta::{self, DirtyRanges, Meta, RowsExt, Table};
use crate::pack::{self, LocalPacks, PackId, PackStorage};
use crate::store::journal::{log, recovery};
use crate::store::{self, Backend, Result, StoreConfig, repair_mark};

pub(super) const DATABASE_CACHE: usize = 8 << 20;

/// What a directory wants of its bucket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Write, even if that replaces a writer that is alive, or goes on from an older root.
    TakeOver,
    /// Write, and trust neither the cache nor that the rows are those that were published.
    Repair,
}

/// What a directory does with its bucket.
pub enum Role {
    Writer(Box<Writer>),
    Follower(Box<Mutex<Follower>>),
    /// It reads rows of its own that the root does not name, and so cannot follow the bucket.
    Unpublished,
}

/// A directory that is being joined to its bucket.
pub struct Attachment {
    pub directory: Arc<dyn Disk>,
    pub config: StoreConfig,
    pub remote_state: RemoteState,
    pub client: Arc<Client>,
    pub gauges: Arc<Gauges>,
    /// What is wrong with the bucket, where a reader can do without that.
    pub fault: Option<Error>,
    /// What a repair has mended in the bucket, each as a sentence.
    pub mended: Vec<String>,
    access: Access,
}

/// The settings of the store in the bucket, if there is one.
pub fn find(options: &BucketOptions) -> Result<Option<StoreConfig>> {
    Root::find(&Client::new(options, None)?)
}

/// Makes a store in the bucket, for this directory. It fails if another is there first.
pub fn make(options: &BucketOptions, new: &StoreConfig, directory: &dyn Disk) -> Result<()> {
    let client = Client::new(options, directory.cipher())?;
    Tags::probe(&client)?;
    if Root::create(new, &client)? != *new {
        return Err(Error::Exists(options.address.clone()).into());
    }
    Ok(())
}

/// Gives a store's directory these options. A new address must hold the same store.
pub fn redirect(directory: &dyn Disk, config: &StoreConfig, options: BucketOptions) -> Result<()> {
    if BucketOptions::of(directory)?.is_none_or(|old| old.address != options.address) {
        // Even if its root is lost, since the repair of that needs the address.
        drop(root_or_loss(
            config,
            &Client::new(&options, directory.cipher())?,
        )?);
    }
    options.keep_in(directory)
}

/// Removes what a bucket has left in the directory of a store that was just made and never used.
pub fn clear_unused(directory: &dyn Disk) {
    for name in directory.list(CACHE_DIRECTORY).unwrap_or_default() {
        let _ = directory.remove(&format!("{CACHE_DIRECTORY}/{name}"));
    }
    let _ = directory.remove(remote_state::FILE);
}

impl Attachment {
    /// `None` if the store has no bucket.
    pub fn begin(directory: Arc<dyn Disk>, access: Access) -> Result<Option<Attachment>> {
        let config = match access {
            Access::Repair => StoreConfig::read_or_copy(&*directory)?,
            _ => StoreConfig::read(&*directory)?,
        };
        if !config.has_bucket {
            return Ok(None);
        }
        config.require_unlocked(&*directory)?;
        let remote_state = RemoteState::read(&*directory)?.ok_or(Error::NoAddress)?;
        let mut attachment = Attachment {
            client: Arc::new(Client::new(&remote_state.options, directory.cipher())?),
            gauges: Arc::default(),
            directory,
            config,
            remote_state,
            fault: None,
            mended: Vec::new(),
            access,
        };
        attachment.remember_connection()?;
        Ok(Some(attachment))
    }

    /// Keeps a new way to the bucket, once that has led to this store. Nothing is written to
    /// another server before then.
    fn remember_connection(&mut self) -> Result<()> {
        let now = &self.client.connection;
        let remembered = &self.remote_state.options.connection;
        if remembered.as_ref() == Some(now) {
            return Ok(());
        }
        let found = root_or_loss(&self.config, &self.client).map(drop);
        if let Some(old) = remembered.as_ref().filter(|it| it.endpoint != now.endpoint) {
            match found.as_ref().map_err(Error::within) {
                Ok(_) => tracing::info!(
                    "{} is now reached on {}, and no longer on {}",
                    self.client.address,
                    now.server(),
                    old.server()
                ),
                Err(Some(Error::NoBucket(_) | Error::NoStore(_) | Error::OtherStore(_))) => {
                    return Err(Error::OtherServer {
                        remembered: old.server().into(),
                        named: now.server().into(),
                    }
                    .into());
                }
                Err(_) => {}
            }
        }
        found?;
        self.remote_state.options.connection = Some(now.clone());
        ignore_no_space(self.remote_state.write(&*self.directory))
    }

    pub fn join(&mut self) -> Result<(TieredPacks, Role)> {
        if self.access != Access::Read {
            key_marks::require_newest_key(&self.client)?;
        }
        let root = match self.access {
            Access::Repair => self.mend_root()?,
            access => match root_or_loss(&self.config, &self.client)? {
                Ok(root) => root,
                Err(loss)
                    if access == Access::Read && self.remote_state.status != SyncStatus::Behind =>
                {
                    return self.join_as_unpublished(Some(loss));
                }
                Err(loss) => return Err(loss.into()),
            },
        };
        // Catching up would then overwrite what may be the last copy of the newest rows.
        let is_newer = self.is_newer_than(&root);
        if !is_newer && self.has_unpublished_packs(&root)? {
            self.remote_state
                .set_status(SyncStatus::Ahead, &*self.directory)?;
        }
        if self.is_ahead() {
            self.gauges.begin_to_lag();
        }
        let older_root = Error::OlderRoot(self.client.address.clone());
        match self.access {
            Access::Read if is_newer => self.join_as_unpublished(Some(older_root)),
            Access::Read if self.is_ahead() => {
                // It only gives figures, and the pages of an older root may be gone.
                let manifest = self.read_manifest(&root).map(|it| self.gauges.count(&it));
                self.join_as_unpublished(
                    manifest.err().and_then(|it| Error::damage_in(&it).cloned()),
                )
            }
            Access::Read => self.join_as_follower(&root),
            _ if is_newer => Err(older_root.into()),
            Access::Write | Access::TakeOver | Access::Repair => self.join_as_writer(),
        }
    }

    /// Whether the directory has the rows of a later state.
    pub(super) fn is_newer_than(&self, root: &Root) -> bool {
        let published = root.state.as_ref().map(|state| state.number);
        matches!(self.remote_state.status, SyncStatus::At(ours) if Some(ours) > published)
    }

    pub(super) fn is_ahead(&self) -> bool {
        self.remote_state.status == SyncStatus::Ahead
    }

    /// Such packs make a directory ahead, whatever an older copy of `bucket.json` says.
    fn has_unpublished_packs(&self, root: &Root) -> Result<bool> {
        let first = root.state.as_ref().map_or(PackId(0), |it| it.next_pack);
        Ok(self.config.has_log && !LocalPacks::list_in(&*self.directory, first)?.is_empty())
    }

    fn join_as_follower(&mut self, root: &Root) -> Result<(TieredPacks, Role)> {
        let manifest = self.read_manifest(root)?;
        self.catch_up(root, &manifest)?;
        let packs = self.open_packs(manifest.packs().collect())?;
        self.gauges.count(&manifest);
        let follower = Follower::new(
            self.client.clone(),
            packs.tiers.clone(),
            root.state.as_ref(),
            manifest,
        );
        Ok((packs, Role::Follower(Box::new(Mutex::new(follower)))))
    }

    /// Its rows may need packs that no state has yet, or that another writer has retired.
    fn join_as_unpublished(&mut self, fault: Option<Error>) -> Result<(TieredPacks, Role)> {
        self.fault = fault;
        let mut uploaded = PackStamps::new();
        for (object, stamp) in self.client.list_directory(pack::DIRECTORY)? {
            if let Object::Pack(pack) = object {
                uploaded.insert(pack, stamp);
            }
        }
        packs::rescue(&*self.directory, |pack| !uploaded.contains_key(&pack))?;
        Ok((self.open_packs(uploaded)?, Role::Unpublished))
    }

    fn join_as_writer(&mut self) -> Result<(TieredPacks, Role)> {
        let was_ahead = self.is_ahead();
        let is_repair = self.access == Access::Repair;
        let our_claims = self.remote_state.claims.clone();
        let takes_over = self.access == Access::TakeOver;
        let before = match was_ahead || takes_over {
            true => self.client.list()?,
            false => self.client.list_directory(Object::BUNDLES)?,
        };
        let last_epoch = listing::last_epoch(&before);
        // A repair finds a use for packs that the rows lack. Older programs kept no first epoch.
        let first_epoch = self.remote_state.first_epoch;
        let knows_its_packs = !is_repair && self.config.has_log && first_epoch > 0;
        let claimant = Claimant {
            config: &self.config,
            log_end: self.log_end()?,
            takes_over,
            last_epoch,
            last_pack: listing::last_pack(&before, first_epoch).filter(|_| knows_its_packs),
            directory: &*self.directory,
            remote_state: &mut self.remote_state,
        };
        let (lease, root) = Lease::claim(&self.client, claimant)?;
        let lease = Arc::new(lease);
        let heartbeat = lease.keep()?;

        let mut manifest = self.take_on_state(&root)?;
        let damaged_bundles = match is_repair {
            true => self.find_damaged_bundles(&manifest)?,
            false => BTreeSet::new(),
        };
        if !was_ahead {
            self.remote_state
                .begin_writing(lease.epoch, &*self.directory)?;
        }
        if let Some(state) = &root.state {
            manifest.settle(state.time);
        }
        let trusts_manifest = !was_ahead && !is_repair && root.epoch >= last_epoch;
        let deleted_before = root.deleted_before.filter(|_| trusts_manifest);
        let is_reconciled = deleted_before.is_none();
        // Nobody else has written while the directory was ahead, so its listing is still true.
        let mut listing = match is_reconciled && !was_ahead {
            true => self.client.list()?,
            false => before,
        };
        if is_reconciled {
            let (directory, recorded) = (&*self.directory, manifest.packs().collect());
            packs::put_back(
                &self.client,
                directory,
                self.config.salt,
                &recorded,
                &mut listing,
                // A manifest that was made from a listing has no pages, and no tags.
                !manifest.has_pages(Level::Rows),
            )?;
        }
        match deleted_before {
            Some(time) => forget_deleted(&mut manifest, time),
            None => self.reconcile(&mut manifest, &root, &listing, &lease),
        }
        let has_lost_pages = abandon_short_bundles(&mut manifest, &listing, &damaged_bundles);
        let packs = self.open_packs(manifest.packs().collect())?;
        if is_reconciled {
            packs.compare_with(&listing, &packs.tiers.uploaded())?;
        }
        if is_repair {
            packs.drop_copies()?;
        }

        let mut dirty = DirtyRanges::default();
        // Opening gives the rows of an older format more rows, which pass through no commit.
        if !trusts_manifest || !manifest.has_pages(Level::Top) {
            dirty = DirtyRanges::all();
        } else if is_reconciled || has_lost_pages {
            // What the listing has shown is to be published, even if no row changes.
            dirty.add(&[Table::State as u8]);
        }
        if root.writer.is_some() {
            self.gauges.begin_to_lag();
        }
        self.gauges.count(&manifest);
        let writer = Writer::start(writer::Parts {
            client: self.client.clone(),
            tiers: packs.tiers.clone(),
            gauges: self.gauges.clone(),
            has_replaced: root.writer.is_some() && !our_claims.contains(&root.claim),
            publisher: Publisher::new(self.client.clone(), lease.clone(), root.state, manifest),
            lease,
            heartbeat,
            dirty,
            // A repair may find a use for any pack.
            must_match_packs: is_reconciled && !is_repair,
        })?;
        Ok((packs, Role::Writer(Box::new(writer))))
    }

    /// Gives a directory that is not ahead the root's state, and returns the manifest. A repair goes
    /// on without what is lost of either.
    fn take_on_state(&mut self, root: &Root) -> Result<Manifest> {
        let is_repair = self.access == Access::Repair;
        let manifest = match Error::catch_damage(self.read_manifest(root))? {
            Err(_) if is_repair => return self.salvage_manifest(root),
            manifest => manifest?,
        };
        if self.is_ahead() {
            self.adopt_settings(root)?;
        } else {
            match Error::catch_damage(self.catch_up(root, &manifest))? {
                Err(_) if is_repair => self.give_up_rows()?,
                caught_up => caught_up?,
            }
        }
        Ok(manifest)
    }

    /// Reads all published rows, since a page that is thought to be there is never uploaded again.
    fn find_damaged_bundles(&mut self, manifest: &Manifest) -> Result<BTreeSet<u64>> {
        let damaged = bundle::find_damaged(&*self.client, manifest.blobs_of_rows())?;
        for &bundle in &damaged {
            let name = Object::Bundle(bundle).name();
            self.mended
                .push(format!("{name} was damaged or missing, and is replaced"));
        }
        Ok(damaged)
    }

    /// Makes the manifest say what is in the bucket.
    fn reconcile(&self, manifest: &mut Manifest, root: &Root, listing: &Listing, lease: &Lease) {
        let our_epochs = self.remote_state.first_epoch..=lease.epoch;
        let set_aside = listing::reconcile(manifest, root, listing, our_epochs);
        if !set_aside.is_empty() {
            let names: Vec<String> = set_aside.into_iter().map(Object::name).collect();
            tracing::warn!(
                "the root of {} seems to be an older version. These objects may hold newer data, and stay until you delete them: {}",
                self.client.address,
                names.join(" ")
            );
        }
    }

    fn read_manifest(&self, root: &Root) -> Result<Manifest> {
        let empty = Manifest::default();
        match &root.state {
            Some(state) => Ok(manifest::update(&*self.client, &empty, state)?.manifest),
            None => Ok(empty),
        }
    }

    fn open_packs(&self, uploaded: PackStamps) -> Result<TieredPacks> {
        let cache_size = self.remote_state.options.cache_size;
        let tiers = Tiers::open(self.directory.clone(), cache_size, uploaded)?;
        Ok(TieredPacks::new(self.client.clone(), tiers))
    }

    /// `None` if the directory has nothing of its own, and where a repair has to find that out.
    fn log_end(&self) -> Result<Option<LogEnd>> {
        if !self.is_ahead() {
            return Ok(None);
        }
        match self.replay_log() {
            Err(_) if self.access == Access::Repair => Ok(None),
            result => result,
        }
    }

    fn replay_log(&self) -> Result<Option<LogEnd>> {
        let meta = Meta::open(self.directory.clone(), meta::FILE, false, DATABASE_CACHE)?;
        let backend = Backend::local(self.directory.clone());
        let recovered = recovery::replay(&backend, &meta, self.config.salt)?;
        if meta.read().get(&repair_mark())?.is_some() {
            return Ok(None);
        }
        Ok(Some(LogEnd {
            commit: recovered.sequence(),
            next_pack: recovered.next_pack(&meta)?,
        }))
    }

    /// Gives the directory the root's settings, if those are later.
    pub(super) fn adopt_settings(&mut self, root: &Root) -> Result<()> {
        let config = root.config()?;
        if config.revision() > self.config.revision() {
            config.adopt(&*self.directory)?;
            self.config = config;
        }
        Ok(())
    }

    /// Gives a directory that holds nothing of its own the bucket's settings and rows.
    fn catch_up(&mut self, root: &Root, manifest: &Manifest) -> Result<()> {
        self.adopt_settings(root)?;
        let directory = &*self.directory;
        for pack in LocalPacks::list_in(directory, PackId(0))? {
            directory.remove(&pack.file())?;
        }
        directory.sync_dir(pack::DIRECTORY)?;
        let Some(state) = &root.state else {
            return Ok(());
        };
        if self.config.has_log {
            log::create(directory)?;
        }
        self.mirror_rows(state, manifest)
    }

    fn mirror_rows(&mut self, state: &State, manifest: &Manifest) -> Result<()> {
        let directory = &self.directory;
        let open = || Meta::open(directory.clone(), meta::FILE, true, DATABASE_CACHE);
        let status = SyncStatus::At(state.number);
        if self.remote_state.status == status && self.access != Access::Repair && open().is_ok() {
            return Ok(());
        }
        let remote_state = &mut self.remote_state;
        remote_state.set_status(SyncStatus::Behind, &**directory)?;
        let stage = |meta: Meta| {
            let pages = manifest.pages(Level::Rows);
            mirror::stage(&self.client, &meta, pages, &mut |_, _| ())
        };
        match open().and_then(stage) {
            // The bucket has all, so a damaged database is simply made anew.
            Err(store::Error::Metadata(_)) => {
                if_present(directory.remove(meta::FILE))?;
                stage(Meta::create(directory.clone(), meta::FILE, DATABASE_CACHE)?)?;
            }
            result => result?,
        }
        remote_state.set_status(status, &**directory)
    }
}

/// For a manifest whose last writer has deleted all that was retired before `time`.
fn forget_deleted(manifest: &mut Manifest, time: u64) {
    let deleted = manifest.retired().take_while(|it| it.since < time);
    for retired in deleted.collect::<Vec<Retired>>() {
        manifest.forget(&retired);
    }
}

/// Has the directory's rows replace the pages that the bucket has lost. False if there are none.
fn abandon_short_bundles(
    manifest: &mut Manifest,
    listing: &Listing,
    damaged: &BTreeSet<u64>,
) -> bool {
    let size_of = |bundle| match listing.get(&Object::Bundle(bundle)) {
        Some(found) if !damaged.contains(&bundle) => found.size,
        _ => 0,
    };
    let short = manifest.abandon_short_bundles(size_of);
    for &bundle in short.difference(damaged) {
        let name = Object::Bundle(bundle).name();
        tracing::info!("the bucket did not list {name} whole, so its pages are uploaded again");
    }
    !short.is_empty()
}
