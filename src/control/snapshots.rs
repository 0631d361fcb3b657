//! What a command asks about snapshots, beyond what version 0.1.0 could ask.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, to_value};

use crate::base::progress::Progress;
use crate::fs::snapshot::listing::Catalog;
use crate::jobs::Kind;
use crate::volume::Volume;
use crate::{fs, store};

/// A request about snapshots. Names and paths are their exact bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    /// A name that is taken gets a number.
    CreateUnique(Vec<u8>),
    /// With no `new`, up to the live tree. `after` is the last path of the page before.
    Diff {
        old: Vec<u8>,
        new: Option<Vec<u8>>,
        after: Option<String>,
    },
    RestorePaths {
        name: Vec<u8>,
        paths: Vec<Vec<u8>>,
    },
    Hold(Vec<Vec<u8>>),
    Release(Vec<Vec<u8>>),
    /// Answered with a [`Catalog`].
    List,
    /// Of the snapshots with these numbers, together.
    Usage(BTreeSet<u64>),
}

impl SnapshotRequest {
    pub(super) fn changes_the_store(&self) -> bool {
        match self {
            Self::CreateUnique(_) | Self::RestorePaths { .. } => true,
            Self::Hold(_) | Self::Release(_) => true,
            Self::Diff { .. } | Self::List | Self::Usage(_) => false,
        }
    }

    pub(super) fn run(&self, volume: &Volume, progress: &dyn Progress) -> fs::Result<Value> {
        let snapshots = &volume.snapshots;
        let value = match self {
            Self::CreateUnique(name) => to_value(snapshots.create_unique(name, progress)?),
            Self::Diff { old, new, after } => {
                to_value(snapshots.diff(old, new.as_deref(), after.as_deref(), progress)?)
            }
            Self::RestorePaths { name, paths } => {
                to_value(snapshots.restore_paths(name, paths, progress)?)
            }
            Self::Hold(names) => to_value(snapshots.set_held(names, true)?),
            Self::Release(names) => to_value(snapshots.set_held(names, false)?),
            Self::List => to_value(Catalog::read(&volume.store.meta.read())?),
            Self::Usage(numbers) => {
                volume.catch_up(Kind::SWEEPING);
                let is_chosen = |number| numbers.contains(&number);
                to_value(fs::usage_of_snapshots(&volume.store, is_chosen, progress)?)
            }
        };
        Ok(value.map_err(|_| store::Error::Bug)?)
    }
}
