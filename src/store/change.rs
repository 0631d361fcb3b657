//! The settings that can be changed on an existing store.

use serde::{Deserialize, Serialize};

use super::config::StoreConfig;
use crate::base::{Error, Result, now};
use crate::crypto::{Cipher, KeySlot, PasswordKey};
use crate::pack::codec::Compression;

/// The second half of a sentence about a store.
pub const NOT_ENCRYPTED: &str = "it is not encrypted; to convert it, push its snapshots to a store made with `dedupfs init --encrypt`";

/// A new value for one of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Setting {
    Compression(Compression),
    Delta(bool),
    Parity(u8),
    MaxSize(Option<u64>),
    /// In seconds, with zero for never.
    ScrubEvery(u64),
    AddPassword(PasswordKey),
    /// One that the store has had, and has exported.
    AddKeySlot(KeySlot),
    /// With this id.
    RemovePassword(String),
}

impl Setting {
    /// What it sets `max-size` to, if it is that setting.
    pub fn max_size(&self) -> Option<Option<u64>> {
        match self {
            Setting::MaxSize(limit) => Some(*limit),
            _ => None,
        }
    }

    /// `cipher` is the store's, if it is encrypted.
    pub fn apply(&self, config: &mut StoreConfig, cipher: Option<&Cipher>) -> Result<()> {
        match (self, config.keys.as_mut().zip(cipher)) {
            (&Setting::Compression(compression), _) => config.settings.compression = compression,
            (&Setting::Delta(delta), _) => config.settings.delta = delta,
            (&Setting::Parity(percent), _) => config.set_parity(percent),
            (&Setting::MaxSize(bytes), _) => config.change_upkeep(|it| it.max_size = bytes),
            (&Setting::ScrubEvery(seconds), _) => {
                config.change_upkeep(|it| it.scrub_every = Some(seconds))
            }
            (Setting::AddPassword(key), Some((keys, cipher))) => {
                keys.add(key.wrap(cipher, now()))?
            }
            (&Setting::AddKeySlot(slot), Some((keys, _))) => keys.add(slot)?,
            (Setting::RemovePassword(id), Some((keys, _))) => keys.remove(id)?,
            (
                Setting::AddPassword(_) | Setting::AddKeySlot(_) | Setting::RemovePassword(_),
                None,
            ) => {
                return Err(Error::Refused(NOT_ENCRYPTED.into()));
            }
        }
        match config
            .upkeep
            .objection_in_bucket()
            .filter(|_| config.has_bucket)
        {
            Some(why) => Err(Error::Refused(why.into())),
            None => Ok(()),
        }
    }
}
