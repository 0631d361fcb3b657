//! Requests to the bucket as blocking calls, each tried again until its time is up.

pub mod versions;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam::atomic::AtomicCell;
use futures_util::TryStreamExt;
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{
    GetOptions, GetResult, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion,
};
use rayon::prelude::*;
use tokio::runtime::{self, Runtime};

use super::address::{Address, Object};
use super::connection::{self, Connection, Credentials, Motion, UploadLimit};
use super::error::{Error, Result};
use super::remote_state::BucketOptions;
use super::stamp::{Listing, Stamp};
use crate::crypto::Cipher;
use crate::pack;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// The objects that one request lists.
const PAGE: usize = 1000;

/// A connection to one store's part of a bucket.
pub struct Client {
    pub address: Address,
    /// How long a request is tried.
    pub timeout: Duration,
    pub traffic: Traffic,
    /// Seals the root and the bundles of an encrypted store. Its packs are sealed already.
    pub cipher: Option<Arc<Cipher>>,
    pub connection: Connection,
    pub upload_limit: Arc<UploadLimit>,
    /// `None` if the library gets and renews the machine's own.
    credentials: Option<Arc<Credentials>>,
    s3: AmazonS3,
    runtime: Runtime,
    /// Since when every attempt has failed.
    down_since: AtomicCell<Option<Instant>>,
    /// A transfer may stand still for a second for each MiB, doubled this many times.
    slowness: AtomicU32,
}

/// The attempts that were made, and the bytes that were moved.
#[derive(Default)]
pub struct Traffic {
    pub requests: AtomicU64,
    pub sent: AtomicU64,
    pub received: AtomicU64,
}

/// The bytes that a request moves, which decide how long it may take.
#[derive(Clone, Copy)]
enum Transfer {
    Up(u64),
    Down(u64),
}

/// What a put requires of the object that it would replace.
#[derive(Clone, Copy)]
pub enum Expect<'a> {
    Anything,
    Nothing,
    Tag(&'a str),
}

impl Client {
    pub fn new(
        options: &BucketOptions,
        cipher: Option<Arc<Cipher>>,
    ) -> crate::store::Result<Client> {
        let resolved = options.resolve()?;
        let credentials = match resolved.keys {
            Some(source) => Some(Arc::new(Credentials::new(source)?)),
            None => None,
        };
        let upload_limit = Arc::new(UploadLimit::default());
        upload_limit.set(options.upload_limit);
        let s3 = connection::build(
            &options.address.bucket,
            &resolved.connection,
            credentials.clone().map(|it| it as _),
            upload_limit.clone(),
        )?;
        let mut runtime = runtime::Builder::new_multi_thread();
        let runtime = runtime
            .worker_threads(2)
            .thread_name("bucket")
            .enable_all()
            .build()?;
        Ok(Client {
            address: options.address.clone(),
            timeout: options.timeout(),
            traffic: Traffic::default(),
            cipher,
            connection: resolved.connection,
            upload_limit,
            credentials,
            s3,
            runtime,
            down_since: AtomicCell::new(None),
            slowness: AtomicU32::new(0),
        })
    }

    /// Whether the last attempt failed, so that work which can do without the bucket should.
    pub fn is_down(&self) -> bool {
        self.down_since.load().is_some()
    }

    /// A small object and its tag, if it exists.
    pub fn get(&self, name: &str) -> Result<Option<(Bytes, String)>> {
        let found = self.request(name, Transfer::Down(0), async |path| {
            let found = self.s3.get(path).await?;
            let tag = found.meta.e_tag.clone().unwrap_or_default();
            Ok((found.bytes().await?, tag))
        });
        match found {
            Err(Error::Missing(_)) => Ok(None),
            found => found.map(Some),
        }
    }

    /// All of the range, and the stamp of the whole object.
    pub fn get_range(&self, object: Object, range: Range<u64>) -> Result<(Bytes, Stamp)> {
        let len = range.end - range.start;
        let (bytes, stamp) = self.request(&object.name(), Transfer::Down(len), async |path| {
            let options = GetOptions {
                range: Some(range.clone().into()),
                ..GetOptions::default()
            };
            let found = self.s3.get_opts(path, options).await?;
            let stamp = Stamp::of(&found.meta);
            let bytes = self.download(found, len).await?;
            if bytes.len() as u64 == len || stamp.size < range.end {
                Ok((bytes, stamp))
            } else {
                Err(object_store::Error::Generic {
                    store: "S3",
                    source: "a short answer".into(),
                })
            }
        })?;
        // object_store shortens the range to what the object has.
        if stamp.size < range.end {
            Err(Error::Damaged(object.name()))
        } else {
            Ok((bytes, stamp))
        }
    }

    /// The body of an answer that should have `len` bytes.
    async fn download(&self, found: GetResult, len: u64) -> object_store::Result<Bytes> {
        let motion = Motion::current();
        let mut bytes = Vec::with_capacity(len as usize);
        let mut pieces = found.into_stream();
        while let Some(piece) = pieces.try_next().await? {
            motion.note_received();
            bytes.extend_from_slice(&piece);
        }
        self.traffic.received.fetch_add(bytes.len() as u64, Relaxed);
        Ok(bytes.into())
    }

    /// `None` if the server itself says that the object does not exist.
    pub fn stamp_of(&self, object: Object) -> Result<Option<Stamp>> {
        // The answer to a HEAD has no body, which alone tells the server's 404 from a proxy's.
        match self.get_range(object, 0..1) {
            Err(Error::Missing(_)) => Ok(None),
            found => Ok(Some(found?.1)),
        }
    }

    /// Returns the new tag. [`Error::Changed`] may be the answer to our own earlier attempt.
    pub fn put(&self, name: &str, bytes: Bytes, expect: Expect) -> Result<String> {
        let mode = match expect {
            Expect::Anything => PutMode::Overwrite,
            Expect::Nothing => PutMode::Create,
            Expect::Tag(tag) => PutMode::Update(UpdateVersion {
                e_tag: Some(tag.into()),
                version: None,
            }),
        };
        let done = self.request(name, Transfer::Up(bytes.len() as u64), async |path| {
            self.s3
                .put_opts(path, bytes.clone().into(), mode.clone().into())
                .await
        })?;
        self.traffic.sent.fetch_add(bytes.len() as u64, Relaxed);
        Ok(done.e_tag.unwrap_or_default())
    }

    /// Uploads an object, unless an earlier attempt has.
    pub fn create(&self, object: Object, bytes: Bytes) -> Result<Stamp> {
        let size = bytes.len() as u64;
        let result = self.request(&object.name(), Transfer::Up(size), async |path| {
            let put = self
                .s3
                .put_opts(path, bytes.clone().into(), PutMode::Create.into())
                .await;
            let error = match put {
                Ok(done) => return Ok(Some(Stamp::new(size, done.e_tag.as_deref()))),
                Err(error) => error,
            };
            // MinIO hangs up on a put that it refuses, so the refusal itself may never arrive.
            let first_byte = GetOptions {
                range: Some((0..1).into()),
                ..GetOptions::default()
            };
            let found = self.s3.get_opts(path, first_byte).await;
            if found.is_ok_and(|found| found.meta.size == size) {
                Ok(None)
            } else {
                Err(error)
            }
        });
        let stamp = match result {
            Ok(Some(stamp)) => stamp,
            // Our own copy goes after this, so a name and a size are not proof enough.
            Ok(None) | Err(Error::Changed) => match self.get_range(object, 0..size)? {
                (found, stamp) if stamp.size == size && found == bytes => stamp,
                _ => return Err(Error::Changed),
            },
            Err(error) => return Err(error),
        };
        self.traffic.sent.fetch_add(size, Relaxed);
        Ok(stamp)
    }

    pub fn delete(&self, object: Object) -> Result<()> {
        self.delete_named(&object.name())
    }

    pub fn delete_named(&self, name: &str) -> Result<()> {
        let delete = async |path: &Path| self.s3.delete(path).await;
        match self.request(name, Transfer::Up(0), delete) {
            Err(Error::Missing(_)) => Ok(()),
            result => result,
        }
    }

    /// All of our objects.
    pub fn list(&self) -> Result<Listing> {
        let mut objects = Listing::new();
        for directory in Object::DIRECTORIES {
            objects.append(&mut self.list_directory(directory)?);
        }
        Ok(objects)
    }

    /// Whether there is neither a bundle nor a pack.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.list_directory(Object::BUNDLES)?.is_empty()
            && self.list_directory(pack::DIRECTORY)?.is_empty())
    }

    /// It goes in pages, so that neither the time limit nor a retry covers all of a long listing.
    pub fn list_directory(&self, directory: &str) -> Result<Listing> {
        let mut objects = Listing::new();
        let mut after = None;
        loop {
            let page = self.list_page(directory, after.as_ref())?;
            objects.extend(page.iter().filter_map(|found| self.if_ours(found)));
            let Some(last) = page.get(PAGE - 1) else {
                return Ok(objects);
            };
            // Going on after the last name would skip some, and their files would be lost.
            if !page.is_sorted_by_key(|found| &found.location) {
                return Err(Error::Unsorted(self.address.clone()));
            }
            after = Some(last.location.clone());
        }
    }

    /// The last parts of the names of up to 1,000 objects, be they ours or not.
    pub fn names_in(&self, directory: &str) -> Result<Vec<String>> {
        let page = self.list_page(directory, None)?;
        let names = page.iter().filter_map(|found| found.location.filename());
        Ok(names.map(String::from).collect())
    }

    /// What one request shows of `first` and the objects whose names follow it.
    pub fn list_from(&self, first: Object) -> Result<Listing> {
        let name = first.name();
        let directory = name.split('/').next().unwrap_or_default();
        let just_before = self.path_of(&name[..name.len() - 1])?;
        let page = self.list_page(directory, Some(&just_before))?;
        Ok(page.iter().filter_map(|it| self.if_ours(it)).collect())
    }

    fn list_page(&self, directory: &str, after: Option<&Path>) -> Result<Vec<ObjectMeta>> {
        self.request(directory, Transfer::Down(1 << 20), async |path| {
            let listing = match after {
                Some(after) => self.s3.list_with_offset(Some(path), after),
                None => self.s3.list(Some(path)),
            };
            futures_util::StreamExt::take(listing, PAGE)
                .try_collect()
                .await
        })
    }

    fn if_ours(&self, found: &ObjectMeta) -> Option<(Object, Stamp)> {
        let name = found.location.as_ref().strip_prefix(&self.address.prefix)?;
        Some((Object::named(name)?, Stamp::of(found)))
    }

    fn path_of(&self, name: &str) -> Result<Path> {
        Path::parse(format!("{}{name}", self.address.prefix))
            .map_err(|_| Error::Refused(self.address.clone(), "a malformed name".into()))
    }

    /// Once an outage has outlasted the timeout, each request makes only one attempt.
    fn request<T>(
        &self,
        name: &str,
        transfer: Transfer,
        send: impl AsyncFn(&Path) -> object_store::Result<T>,
    ) -> Result<T> {
        let path = self.path_of(name)?;
        let start = Instant::now();
        let mut pause = FIRST_PAUSE;
        loop {
            let began = Instant::now();
            let attempt = || self.attempt(name, transfer, send(&path));
            let result = match &self.credentials {
                Some(credentials) => credentials.sign(attempt),
                None => attempt(),
            };
            let Err(error @ Error::Unreachable(..)) = &result else {
                if self
                    .down_since
                    .take()
                    .is_some_and(|since| since.elapsed() > self.timeout)
                {
                    tracing::info!("{} answers again", self.address);
                }
                return result;
            };
            tracing::debug!("{name}: {error}");
            let down_since = self.down_since.load().unwrap_or(began);
            self.down_since.store(Some(down_since));
            if start.min(down_since).elapsed() + pause > self.timeout {
                return result;
            }
            thread::sleep(pause.mul_f32(0.5 + fastrand::f32() / 2.0));
            pause = (2 * pause).min(LONGEST_PAUSE).min(self.timeout / 8);
        }
    }

    fn attempt<T>(
        &self,
        name: &str,
        transfer: Transfer,
        answer: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        self.traffic.requests.fetch_add(1, Relaxed);
        let start = Instant::now();
        let slowness = self.slowness.load(Relaxed);
        let (mib, held_back) = match transfer {
            Transfer::Up(bytes) => (bytes >> 20, self.upload_limit.longest_delay(bytes)),
            Transfer::Down(bytes) => (bytes >> 20, Duration::ZERO),
        };
        let limit = self.timeout / 3 + held_back + Duration::from_secs(mib << slowness);
        match self.runtime.block_on(Motion::unless_stalled(limit, answer)) {
            Some(answer) => {
                if mib > 0 && answer.is_ok() && start.elapsed() < limit / 4 {
                    self.slowness.store(slowness.saturating_sub(1), Relaxed);
                }
                answer.map_err(|error| Error::of(&self.address, name, &error))
            }
            None => {
                // If smaller requests get through, the line is slow and not dead.
                if mib > 0 && !self.is_down() {
                    self.slowness.store((slowness + 1).min(8), Relaxed);
                }
                Err(Error::Unreachable(
                    self.address.clone(),
                    "no answer in time".into(),
                ))
            }
        }
    }
}

/// Does the requests for all items at once, however few cores there are.
pub fn side_by_side<I: Sync, T: Send>(
    items: &[I],
    requests: impl Fn(&I) -> Result<T> + Sync,
) -> crate::base::Result<Vec<T>> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(items.len());
    let pool = pool.build().map_err(std::io::Error::other)?;
    let results: Result<_> = pool.install(|| items.par_iter().map(&requests).collect());
    Ok(results?)
}
