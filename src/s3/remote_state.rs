//! `bucket.json`: where a directory's bucket is, how to use it, and how the two stand to each other.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::address::{Address, EPOCH};
use super::connection::{Connection, Resolved, Variables};
use crate::disk::{Disk, read_small, replace};
use crate::pack::{LocalPacks, PackId};
use crate::store::journal::log::{self, LogFile, LogRecord};
use crate::store::{Error, Result, StoreConfig};

pub const FILE: &str = "bucket.json";

/// What the user has chosen. It holds for every later use of the directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketOptions {
    pub address: Address,
    pub cache_size: u64,
    pub timeout_seconds: u64,
    /// How long an object stays after the last published state that needed it.
    pub grace_seconds: u64,
    /// Whether `fsync` returns before the bucket has the data. The releases had that as their default,
    /// and recorded it under another key, which is not read since it shows no choice.
    #[serde(default)]
    pub fsync_is_local: bool,
    pub instance_credentials: bool,
    /// The most bytes a second that are uploaded, or 0 for no limit.
    #[serde(default)]
    pub upload_limit: u64,
    /// `None` until the bucket has been reached.
    #[serde(default)]
    pub connection: Option<Connection>,
}

/// How the directory's rows stand to those in the bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SyncStatus {
    /// They may hold changes that are nowhere else.
    Ahead,
    /// They are those of the published state with this number.
    At(u64),
    /// They hold nothing of their own.
    Behind,
}

/// What a directory remembers of its bucket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RemoteState {
    #[serde(flatten)]
    pub options: BucketOptions,
    #[serde(rename = "standing")]
    pub status: SyncStatus,
    /// This directory's last claim on the bucket and, while it makes a new one, that too.
    pub claims: Vec<u64>,
    /// While the directory is ahead: from this epoch on, it has been the only writer.
    #[serde(default)]
    pub first_epoch: u64,
}

impl BucketOptions {
    pub const LEAST_CACHE: u64 = 16 << 20;

    /// The defaults, for a disk with `free` bytes.
    pub fn new(address: Address, free: u64) -> BucketOptions {
        BucketOptions {
            address,
            cache_size: (free / 2).clamp(BucketOptions::LEAST_CACHE, 10 << 30),
            timeout_seconds: 30,
            grace_seconds: 600,
            fsync_is_local: false,
            instance_credentials: false,
            upload_limit: 0,
            connection: None,
        }
    }

    /// Fills in how the bucket is reached now. It makes no request.
    pub fn with_connection(self) -> Result<BucketOptions> {
        Ok(BucketOptions {
            connection: Some(self.resolve()?.connection),
            ..self
        })
    }

    /// Whether `address`, on the server that the variables name now, is this bucket. Another server
    /// may have one of the same name.
    pub fn is_at(&self, address: &Address) -> bool {
        let is_on_named_server = |own: &Connection| {
            let variables = Variables::of_this_process();
            let named =
                Connection::resolve(&variables, None, self.instance_credentials, self.timeout());
            named.is_ok_and(|named| named.connection.endpoint == own.endpoint)
        };
        self.address == *address && self.connection.as_ref().is_none_or(is_on_named_server)
    }

    pub(super) fn resolve(&self) -> super::error::Result<Resolved> {
        Connection::resolve(
            &Variables::of_this_process(),
            self.connection.as_ref(),
            self.instance_credentials,
            self.timeout(),
        )
    }

    pub fn of(directory: &dyn Disk) -> Result<Option<BucketOptions>> {
        Ok(RemoteState::read(directory)?.map(|remote_state| remote_state.options))
    }

    pub fn keep_in(self, directory: &dyn Disk) -> Result<()> {
        let remote_state = match RemoteState::read(directory)? {
            Some(remote_state) if remote_state.options == self => return Ok(()),
            Some(remote_state) => RemoteState {
                options: self,
                ..remote_state
            },
            None => {
                let status = if has_written(directory)? {
                    SyncStatus::Ahead
                } else {
                    SyncStatus::Behind
                };
                RemoteState {
                    options: self,
                    status,
                    claims: Vec::new(),
                    first_epoch: 0,
                }
            }
        };
        remote_state.write(directory)
    }

    pub(super) fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.clamp(1, 1 << 20))
    }
}

/// Whether a directory shows signs of a writer that never left.
fn has_written(directory: &dyn Disk) -> Result<bool> {
    if !LocalPacks::list_in(directory, PackId(0))?.is_empty() {
        return Ok(true);
    }
    let Ok(config) = StoreConfig::read(directory) else {
        return Ok(false);
    };
    let is_commit = |record: &LogRecord| matches!(record, LogRecord::Commit(_));
    Ok((0..log::FILES.len()).any(|number| {
        let file = LogFile::open(directory, &config.salt, number);
        file.is_ok_and(|(_, records)| records.iter().any(is_commit))
    }))
}

impl RemoteState {
    /// `None` if it is missing or damaged.
    pub fn read(directory: &dyn Disk) -> Result<Option<RemoteState>> {
        Ok(read_small(directory, FILE)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    pub fn write(&self, directory: &dyn Disk) -> Result<()> {
        let text = serde_json::to_string_pretty(self).map_err(|_| Error::Bug)? + "\n";
        Ok(replace(directory, FILE, text.as_bytes())?)
    }

    /// The bucket has had at least this epoch.
    pub fn last_known_epoch(&self) -> u64 {
        match self.status {
            SyncStatus::At(number) => self.first_epoch.max(number / EPOCH),
            _ => self.first_epoch,
        }
    }

    /// For a directory that has caught up, and now takes the store on in `epoch`.
    pub fn begin_writing(&mut self, epoch: u64, directory: &dyn Disk) -> Result<()> {
        self.first_epoch = epoch;
        self.set_status(SyncStatus::Ahead, directory)
    }

    pub fn set_status(&mut self, status: SyncStatus, directory: &dyn Disk) -> Result<()> {
        if self.status != status {
            let changed = RemoteState {
                status,
                ..self.clone()
            };
            changed.write(directory)?;
            *self = changed;
        }
        Ok(())
    }
}
