//! Follows what becomes of each snapshot, from the messages that the command passes on.

use std::collections::VecDeque;

use serde_bytes::ByteBuf;

use super::message::{Catalogue, Message, Verdict};

/// The names of the snapshots that were offered, by what became of them.
#[derive(Default)]
pub struct Fates {
    pub copied: Vec<ByteBuf>,
    pub present: Vec<ByteBuf>,
    pub conflicts: Vec<ByteBuf>,
    /// Those that the source lost before they could be copied.
    pub deleted: Vec<ByteBuf>,
    /// The size of the files in those that were copied.
    pub logical_bytes: u64,
}

/// It must be shown each message before the other end is.
#[derive(Default)]
pub(super) struct Ledger {
    pub fates: Fates,
    /// The catalogue that has no answer yet.
    offered: Option<Catalogue>,
    is_all_judged: bool,
    /// The snapshots that are waited for, the one whose turn it is first.
    wanted: VecDeque<ByteBuf>,
    /// The logical bytes of that one.
    arriving_bytes: u64,
}

impl Ledger {
    /// The name of the snapshot whose turn it is.
    pub fn current(&self) -> &[u8] {
        self.wanted.front().map_or(&[], |name| name)
    }

    pub fn hear_source(&mut self, message: &Message) {
        match message {
            Message::Catalogue(catalogue) => self.offered = Some(catalogue.clone()),
            Message::Begin(header) => self.arriving_bytes = header.logical_bytes,
            _ => {}
        }
    }

    /// Returns whether the destination has more to say.
    pub fn hear_destination(&mut self, message: &Message) -> bool {
        let fates = &mut self.fates;
        match message {
            Message::Verdicts(verdicts) if let Some(catalogue) = self.offered.take() => {
                self.is_all_judged = catalogue.is_last;
                for (offer, verdict) in catalogue.offers.into_iter().zip(verdicts) {
                    match verdict {
                        Verdict::Wanted => self.wanted.push_back(offer.name),
                        Verdict::Present => fates.present.push(offer.name),
                        Verdict::Conflict => fates.conflicts.push(offer.name),
                    }
                }
            }
            Message::Stored => {
                fates.copied.extend(self.wanted.pop_front());
                fates.logical_bytes = fates.logical_bytes.saturating_add(self.arriving_bytes);
            }
            Message::Withdrawn => fates.deleted.extend(self.wanted.pop_front()),
            _ => {}
        }
        !self.is_all_judged || !self.wanted.is_empty()
    }
}
