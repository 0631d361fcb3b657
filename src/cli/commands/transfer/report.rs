//! What `push` and `pull` print.

use serde::Serialize;

use crate::base::text::{self, printable_bytes};
use crate::transfer::message::Verdict;
use crate::transfer::relay::{Outcome, Traffic};

/// What a transfer did, with the keys that `--json` gives it.
#[derive(Serialize)]
pub struct Report {
    copied: Vec<String>,
    present: Vec<String>,
    pub conflicts: Vec<String>,
    logical_bytes: u64,
    sent_bytes: u64,
    received_bytes: u64,
}

impl Report {
    /// The traffic is that with the far side.
    pub fn new(outcome: &Outcome, traffic: Traffic) -> Report {
        let named = |wanted: Verdict| {
            let named = outcome
                .verdicts
                .iter()
                .filter(|(_, verdict)| *verdict == wanted);
            named
                .map(|(offer, _)| printable_bytes(&offer.name))
                .collect()
        };
        Report {
            copied: named(Verdict::Wanted),
            present: named(Verdict::Present),
            conflicts: named(Verdict::Conflict),
            logical_bytes: outcome.logical_bytes,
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
        format!("{what}; sent {sent}, received {received}\n")
    }
}
