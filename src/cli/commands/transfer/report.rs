//! What `push` and `pull` print.

use serde::Serialize;
use serde_bytes::ByteBuf;

use crate::base::text::{self, printable_bytes};
use crate::transfer::Fates;
use crate::transfer::relay::Traffic;

/// What a transfer did, with the keys that `--json` gives it.
#[derive(Serialize)]
pub struct Report {
    copied: Vec<String>,
    present: Vec<String>,
    pub conflicts: Vec<String>,
    pub deleted: Vec<String>,
    logical_bytes: u64,
    sent_bytes: u64,
    received_bytes: u64,
}

impl Report {
    /// The traffic is that with the far side.
    pub fn new(fates: &Fates, traffic: Traffic) -> Report {
        let printable = |names: &[ByteBuf]| names.iter().map(|it| printable_bytes(it)).collect();
        Report {
            copied: printable(&fates.copied),
            present: printable(&fates.present),
            conflicts: printable(&fates.conflicts),
            deleted: printable(&fates.deleted),
            logical_bytes: fates.logical_bytes,
            sent_bytes: traffic.sent,
            received_bytes: traffic.received,
        }
    }

    pub fn as_text(&self) -> String {
        let logical = text::size(self.logical_bytes);
        let what = match &self.copied[..] {
            [] => "nothing was new".into(),
            [only] => format!("copied snapshot {only} of {logical}"),
            several => format!("copied {} snapshots of {logical}", several.len()),
        };
        let [sent, received] = [self.sent_bytes, self.received_bytes].map(text::size);
        let left_out = match self.deleted.len() {
            0 => String::new(),
            count => format!(", and left out {count} that the source deleted meanwhile"),
        };
        format!("{what}{left_out}; sent {sent}, received {received}\n")
    }
}
