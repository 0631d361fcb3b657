//! The settings that can be changed on an existing store.

use serde::{Deserialize, Serialize};

use super::config::StoreConfig;
use crate::pack::codec::Compression;

/// A new value for one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    Compression(Compression),
    Delta(bool),
}

impl Setting {
    pub fn apply(self, config: &mut StoreConfig) {
        match self {
            Setting::Compression(compression) => config.settings.compression = compression,
            Setting::Delta(delta) => config.settings.delta = delta,
        }
    }
}
