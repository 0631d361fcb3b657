//! `bucket.json`: where a folder's bucket is, how to use it, and how the two stand to each other.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Address;
use crate::store::disk::{Disk, read_small};
use crate::store::pack::Packs;
use crate::store::{Error, Result};

pub const FILE: &str = "bucket.json";
const UNFINISHED: &str = "bucket.json.new";

/// What the user has chosen. It holds for every later use of the folder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remote {
    pub address: Address,
    pub cache_size: u64,
    pub timeout_seconds: u64,
    /// How long an object stays after the last published state that needed it.
    pub grace_seconds: u64,
    pub fsync_waits: bool,
    pub instance_credentials: bool,
}

/// How the folder's rows stand to those in the bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// They may hold changes that are nowhere else.
    Ahead,
    /// They are those of the published state with this number.
    At(u64),
    /// They hold nothing of their own.
    Behind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Note {
    #[serde(flatten)]
    pub remote: Remote,
    pub standing: Standing,
    /// This folder's last claim on the bucket and, while it makes a new one, that too.
    pub claims: Vec<u64>,
}

impl Remote {
    pub const LEAST_CACHE: u64 = 16 << 20;

    /// The defaults, for a disk with `free` bytes.
    pub fn new(address: Address, free: u64) -> Remote {
        Remote {
            address,
            cache_size: (free / 2).clamp(Remote::LEAST_CACHE, 10 << 30),
            timeout_seconds: 30,
            grace_seconds: 600,
            fsync_waits: false,
            instance_credentials: false,
        }
    }

    pub fn of(folder: &dyn Disk) -> Result<Option<Remote>> {
        Ok(Note::read(folder)?.map(|note| note.remote))
    }

    pub fn keep_in(self, folder: &dyn Disk) -> Result<()> {
        let note = match Note::read(folder)? {
            Some(note) if note.remote == self => return Ok(()),
            Some(note) => Note {
                remote: self,
                ..note
            },
            None => {
                let has_written = !Packs::list_in(folder)?.is_empty();
                let standing = if has_written {
                    Standing::Ahead
                } else {
                    Standing::Behind
                };
                Note {
                    remote: self,
                    standing,
                    claims: Vec::new(),
                }
            }
        };
        note.write(folder)
    }

    pub(super) fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.clamp(1, 1 << 20))
    }
}

impl Note {
    /// `None` if it is missing or damaged.
    pub fn read(folder: &dyn Disk) -> Result<Option<Note>> {
        Ok(read_small(folder, FILE)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    pub fn write(&self, folder: &dyn Disk) -> Result<()> {
        let text = serde_json::to_string_pretty(self).map_err(|_| Error::Bug)? + "\n";
        let file = folder.create(UNFINISHED)?;
        file.write_at(text.as_bytes(), 0)?;
        file.sync()?;
        folder.rename(UNFINISHED, FILE)?;
        Ok(folder.sync_folder("")?)
    }

    pub fn set_standing(&mut self, standing: Standing, folder: &dyn Disk) -> Result<()> {
        if self.standing != standing {
            Note {
                standing,
                ..self.clone()
            }
            .write(folder)?;
            self.standing = standing;
        }
        Ok(())
    }
}
