//! What a command asks about snapshots, beyond what version 0.1.0 could ask.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::progress::Progress;
use crate::fs;
use crate::volume::Volume;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {}

impl SnapshotRequest {
    pub(super) fn changes_the_store(&self) -> bool {
        match *self {}
    }

    pub(super) fn run(&self, _volume: &Volume, _progress: &dyn Progress) -> fs::Result<Value> {
        match *self {}
    }
}
