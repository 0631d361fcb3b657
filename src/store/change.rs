//! The settings that can be changed on an existing store.

use serde::{Deserialize, Serialize};

use super::config::StoreConfig;
use crate::base::{Error, Result};
use crate::pack::codec::Compression;

/// A new value for one of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Setting {
    Compression(Compression),
    Delta(bool),
    Parity(u8),
    MaxSize(Option<u64>),
    /// In seconds, with zero for never.
    ScrubEvery(u64),
}

impl Setting {
    /// What it sets `max-size` to, if it is that setting.
    pub fn max_size(&self) -> Option<Option<u64>> {
        match self {
            Setting::MaxSize(limit) => Some(*limit),
            _ => None,
        }
    }

    pub fn apply(&self, config: &mut StoreConfig) -> Result<()> {
        match *self {
            Setting::Compression(compression) => config.settings.compression = compression,
            Setting::Delta(delta) => config.settings.delta = delta,
            Setting::Parity(percent) => config.set_parity(percent),
            Setting::MaxSize(bytes) => config.change_upkeep(|it| it.max_size = bytes),
            Setting::ScrubEvery(seconds) => {
                config.change_upkeep(|it| it.scrub_every = Some(seconds))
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
