//! A store's bucket, as the store and the layers above it see it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::address::Object;
use super::attach::{Access, Attachment, Role};
use super::bundle;
use super::client::Client;
use super::error::Error;
use super::manifest::{self, Level, Manifest};
use super::mirror::{self, Notice};
use super::packs::{Fetcher, LARGEST_PACK, Peers, TieredPacks};
use super::remote_state::{BucketOptions, RemoteState, SyncStatus};
use super::report::{Gauges, Report};
use super::root::Root;
use super::writer::Writer;
use crate::disk::Disk;
use crate::meta::{Changes, Meta, ReadView};
use crate::pack::{LocalPacks, PackId, PackLayout};
use crate::store::{self, Backend, Commits, Replication, Result, Store, StoreConfig};

/// The bucket that a store's directory is joined to.
pub struct Bucket {
    directory: Arc<dyn Disk>,
    options: BucketOptions,
    remote_state: Mutex<RemoteState>,
    client: Arc<Client>,
    packs: TieredPacks,
    role: Role,
    gauges: Arc<Gauges>,
    fault: Option<Error>,
    mended: Vec<String>,
}

impl Bucket {
    /// `None` if the store in `directory` has no bucket. With one, even reading changes the
    /// directory, so the caller must have that to itself.
    pub fn attach(directory: Arc<dyn Disk>, access: Access) -> Result<Option<Bucket>> {
        let Some(mut attachment) = Attachment::begin(directory, access)? else {
            return Ok(None);
        };
        let (packs, role) = attachment.join()?;
        Ok(Some(Bucket {
            directory: attachment.directory,
            options: attachment.remote_state.options.clone(),
            remote_state: Mutex::new(attachment.remote_state),
            client: attachment.client,
            packs,
            role,
            gauges: attachment.gauges,
            fault: attachment.fault,
            mended: attachment.mended,
        }))
    }

    /// What the store is to be opened on.
    pub fn backend(self: &Arc<Self>) -> Backend {
        Backend {
            disk: self.directory.clone(),
            local_packs: Arc::new(LocalPacks::new(self.directory.clone(), PackLayout::Flat)),
            packs: Arc::new(self.packs.clone()),
            replication: self.clone(),
        }
    }

    fn writer(&self) -> Option<&Writer> {
        match &self.role {
            Role::Writer(writer) => Some(writer),
            Role::Follower(_) | Role::Unpublished => None,
        }
    }

    /// What is wrong with the bucket of a directory that shows its own rows.
    pub fn fault(&self) -> Option<&Error> {
        self.fault.as_ref()
    }

    /// What a repair has mended in the bucket, each as a sentence.
    pub fn mended(&self) -> &[String] {
        &self.mended
    }

    /// Reads all published rows, and returns an error for each object that has lost some.
    pub fn check_rows(&self) -> Result<Vec<Error>> {
        let blobs = match Error::catch_damage(self.published_manifest())? {
            Ok(manifest) => manifest.map_or(Vec::new(), |it| it.blobs_of_rows()),
            Err(loss) => return Ok(vec![loss]),
        };
        let damaged = bundle::find_damaged(&*self.client, blobs)?.into_iter();
        Ok(damaged
            .map(|it| Error::Damaged(Object::Bundle(it).name()))
            .collect())
    }

    /// `None` if no state has been published.
    fn published_manifest(&self) -> Result<Option<Manifest>> {
        let state = Root::get(&self.client)?.and_then(|(root, _)| root.state);
        let read = |state| manifest::update(&*self.client, &Manifest::default(), &state);
        Ok(state.map(read).transpose()?.map(|update| update.manifest))
    }

    pub fn is_followed(&self) -> bool {
        matches!(self.role, Role::Follower(_))
    }

    /// When this returns, all that was done before it is durable in the bucket.
    pub fn publish(&self, store: &Store) -> Result<()> {
        self.flush(store.commits())
    }

    /// Deletes some of the objects whose grace is over. False if there were none.
    pub fn delete_retired(&self) -> Result<bool> {
        match self.writer() {
            Some(writer) => writer.delete_retired(self.options.grace_seconds),
            None => Ok(false),
        }
    }

    /// Publishes all, and leaves the bucket to the next writer. Nothing may change afterwards.
    pub fn leave(&self, store: &Store) -> Result<()> {
        let Some(writer) = self.writer() else {
            return Ok(());
        };
        if let Err(error) = writer.publish(store.commits()) {
            return Err(match Error::within(&error) {
                Some(cause) if writer.lease.check().is_ok() => {
                    Error::LeftBehind(Box::new(cause.clone())).into()
                }
                _ => error,
            });
        }
        // The next opening drops the log. Rows that the database lacks then come from the bucket.
        let is_saved = store.save_all().is_ok();
        let number = writer.published_state().ok_or(store::Error::Bug)?;
        self.set_status(if is_saved {
            SyncStatus::At(number)
        } else {
            SyncStatus::Behind
        })?;
        // All is published. What fails here is left to the next writer, who may have to wait.
        if let Err(error) = writer.release(self.options.grace_seconds) {
            tracing::warn!("the bucket has all, but still names us as its writer: {error}");
        }
        Ok(())
    }

    /// Moves a read-only store on to the last published state, all at once. False if there is no
    /// newer one. What `notice` hears before a failure takes effect with the next success.
    pub fn follow(&self, store: &Store, notice: &mut Notice) -> Result<bool> {
        let Role::Follower(follower) = &self.role else {
            return Ok(false);
        };
        let mut follower = follower.lock();
        let (root, _) = Root::of(&store.config(), &self.client)?;
        store.follow_key(root.config()?)?;
        let newer = root.state.filter(|state| follower.is_behind(state));
        if let Some(state) = &newer {
            self.gauges.begin_to_lag();
            self.set_status(SyncStatus::Behind)?;
            follower.advance(store, state, notice)?;
            self.gauges.count(&follower.manifest);
        }
        self.gauges.set_lag(None);
        Ok(newer.is_some())
    }

    fn set_status(&self, status: SyncStatus) -> Result<()> {
        let mut remote_state = self.remote_state.lock();
        remote_state.set_status(status, &*self.directory)
    }

    pub(super) fn fetcher(&self) -> &Arc<Fetcher> {
        &self.packs.fetcher
    }

    /// A writer only lends. It copies records and builds on bases with no more than their
    /// checksums to go by, so a peer could otherwise spoil the store for good.
    pub(super) fn share_with(&self, peers: Arc<dyn Peers>) {
        if self.writer().is_none() {
            self.fetcher().peers.get_or_init(|| peers);
        }
    }

    /// What the store takes in the bucket once all is uploaded, less what is only waiting to go.
    pub fn stored_bytes(&self) -> u64 {
        self.packs.tiers.stored_bytes() + self.gauges.page_bytes()
    }

    /// Has changes get only a little ahead of the uploads, for a directory that may be lost. A state is
    /// published once all its packs have arrived, so a long queue would leave much that has arrived in none.
    pub fn keep_in_step(&self) {
        if let Some(writer) = self.writer() {
            writer.keep_in_step();
        }
    }

    /// Replaces the directory's own limit, until the store is closed. 0 is no limit.
    pub fn limit_uploads(&self, bytes_per_second: u64) {
        self.client.upload_limit.set(bytes_per_second);
    }

    /// The bytes that have been uploaded since the store was opened.
    pub fn uploaded_bytes(&self) -> u64 {
        self.client.traffic.sent.load(Relaxed)
    }

    /// The same, with the parts of slow uploads that are still under way.
    pub fn sent_bytes(&self) -> u64 {
        self.uploaded_bytes() + self.client.upload_limit.in_flight_bytes()
    }

    /// The bytes that have been downloaded since the store was opened.
    pub fn downloaded_bytes(&self) -> u64 {
        self.client.traffic.received.load(Relaxed)
    }

    /// The bytes of the packs that the bucket still lacks.
    pub fn waiting_bytes(&self) -> u64 {
        self.packs.tiers.cache.reserved()
    }

    /// How long a request is tried.
    pub fn timeout(&self) -> std::time::Duration {
        self.client.timeout
    }

    pub fn report(&self) -> Result<Report> {
        let role = match &self.role {
            Role::Writer(writer) if writer.lease.check().is_ok() => "writer",
            Role::Writer(_) => "replaced",
            Role::Follower(_) => "reader",
            Role::Unpublished => "unpublished",
        };
        let renewal_error = self.writer().and_then(|it| it.lease.renewal_error());
        let lag = self.gauges.lag();
        let cache = &self.packs.tiers.cache;
        let fetcher = self.fetcher();
        Ok(Report {
            remote: self.client.address.to_string(),
            role: role.into(),
            reachable: !self.client.is_down() && renewal_error.is_none(),
            renewal_error,
            lag_seconds: lag.map_or(0.0, |lag| lag.as_secs_f64()),
            lag_bytes: lag.map_or(0, |_| self.waiting_bytes()),
            retired_bytes: self.gauges.retired_bytes(),
            local_bytes: self.directory.usage("")?,
            cache_size: cache.size,
            peers: fetcher.peers.get().map_or(0, |peers| peers.count()),
            from_cache_bytes: fetcher.from_cache.load(Relaxed),
            from_peers_bytes: fetcher.from_peers.load(Relaxed),
            to_peers_bytes: fetcher.to_peers.load(Relaxed),
            from_bucket_bytes: self.downloaded_bytes(),
            uploaded_bytes: self.uploaded_bytes(),
            requests: self.client.traffic.requests.load(Relaxed),
        })
    }
}

impl Replication for Bucket {
    fn changes_the_rows(&self) -> bool {
        self.is_followed()
    }

    fn start_writing(
        &self,
        config: &StoreConfig,
        rows: &ReadView,
        next_pack: PackId,
    ) -> Result<PackId> {
        let writer = self.writer().ok_or(store::Error::ReadOnly)?;
        Ok(writer.take_over_packs(config, rows)?.max(next_pack))
    }

    fn set_config(&self, config: &StoreConfig) -> Result<()> {
        self.writer()
            .map_or(Ok(()), |writer| writer.lease.set_config(config))
    }

    /// Several packs must fit in the cache, so that one can fill while others are uploaded.
    fn largest_pack(&self) -> u64 {
        (self.options.cache_size / 8).min(LARGEST_PACK)
    }

    fn check_writable(&self) -> Result<()> {
        self.writer().map_or(Ok(()), |writer| writer.lease.check())
    }

    fn is_reachable(&self) -> bool {
        !self.client.is_down()
    }

    fn committed(&self, changes: &Changes, _rows: &ReadView, finished: &[PackId]) {
        if let Some(writer) = self.writer() {
            writer.note_commit(changes, finished);
        }
    }

    fn throttle(&self, commits: &dyn Commits) -> Result<()> {
        self.writer().map_or(Ok(()), |it| it.throttle(commits))
    }

    fn is_synchronous(&self) -> bool {
        !self.options.fsync_is_local
    }

    fn flush(&self, commits: &dyn Commits) -> Result<()> {
        self.writer().map_or(Ok(()), |it| it.publish(commits))
    }

    fn fetch_rows(&self, into: &Meta) -> Result<bool> {
        let Ok(Some(manifest)) = Error::catch_damage(self.published_manifest())? else {
            return Ok(false);
        };
        let pages = manifest.pages(Level::Rows);
        let staged = mirror::stage(&self.client, into, pages, &mut |_, _| ());
        if Error::catch_damage(staged)?.is_err() {
            return Ok(false);
        }
        into.install_staged()?;
        Ok(true)
    }
}
