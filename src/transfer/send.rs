//! The source's end: offers the chosen snapshots, and sends those that are wanted.
//!
//! A snapshot that has begun is finished even if it is deleted. One that is deleted sooner is withdrawn.

use std::cmp::Reverse;
use std::io::{Read, Write};

use super::bases::HeldChunks;
use super::error::{Failure, OUT_OF_TURN, Result, expect};
use super::message::{Catalogue, Choice, MOST_OFFERS, Message, Offer, Template, Verdict};
use super::pack_order::PackOrder;
use super::sender::Sender;
use super::wire::Link;
use crate::fs::snapshot::access::Access;
use crate::fs::snapshot::own_chunks::OwnChunks;
use crate::fs::snapshot::{Snapshot, holds, pin, require, series, snapshots};
use crate::fs::{self, Fs};
use crate::meta::RowsExt;
use crate::store::{self, Store};

pub(super) fn run(
    fs: &Fs,
    link: &mut Link<impl Read, impl Write>,
    choice: &Choice,
    access: &Access,
) -> Result<()> {
    let mut chosen = &choose(fs.store(), choice, access)?[..];
    let own = OwnChunks::of(&access.series);
    loop {
        let (offered, rest) = chosen.split_at(chosen.len().min(MOST_OFFERS));
        let catalogue = catalogue(fs.store(), offered, rest.is_empty())?;
        link.send(&Message::Catalogue(catalogue))?;
        let Message::Verdicts(verdicts) = link.receive()? else {
            return Err(OUT_OF_TURN);
        };
        expect(
            verdicts.len() == offered.len(),
            "an answer of the wrong length",
        )?;
        send_wanted(fs, link, own.as_deref(), offered, &verdicts)?;
        if rest.is_empty() {
            return link.send(&Message::Done);
        }
        chosen = rest;
    }
}

/// The newest comes first. It is worth most, and must not wait behind one that is large or damaged.
fn choose(store: &Store, choice: &Choice, access: &Access) -> fs::Result<Vec<(u64, Snapshot)>> {
    access.require_reading()?;
    let rows = &store.rows();
    let mut chosen = Vec::new();
    if choice.is_all() || !choice.series.is_empty() {
        chosen = access.chosen(rows, &choice.series)?;
    }
    for typed in &choice.names {
        chosen.push(require(rows, &access.resolve_name(store, typed)?)?);
    }
    chosen.sort_by_key(|(number, it)| Reverse((it.time, *number)));
    chosen.dedup_by_key(|(number, _)| *number);
    Ok(chosen)
}

fn catalogue(store: &Store, offered: &[(u64, Snapshot)], is_last: bool) -> Result<Catalogue> {
    let rows = store.rows();
    let offer = |(number, it): &(u64, Snapshot)| {
        Ok(Offer {
            name: it.name.clone().into(),
            digest: it.digest,
            is_held: holds::is_held(&rows, *number)?,
        })
    };
    Ok(Catalogue {
        template: Template {
            settings: store.settings(),
            parity: store.config().chosen_parity(),
        },
        is_encrypted: store.packs().is_encrypted(),
        offers: offered.iter().map(offer).collect::<Result<_>>()?,
        is_last,
    })
}

fn send_wanted(
    fs: &Fs,
    link: &mut Link<impl Read, impl Write>,
    own: Option<&OwnChunks>,
    offered: &[(u64, Snapshot)],
    verdicts: &[Verdict],
) -> Result<()> {
    let store = fs.store();
    let judged = |wanted| {
        let all = offered.iter().zip(verdicts);
        all.filter_map(move |(snapshot, &verdict)| (verdict == wanted).then_some(snapshot))
    };
    // Neighbours in a series differ least.
    let mut wanted: Vec<_> = judged(Verdict::Wanted).map(|(_, it)| it).collect();
    wanted.sort_by_key(|it| series::of(&it.name));
    let present = judged(Verdict::Present).next().map(|(_, it)| it.root);
    let held = HeldChunks::new(
        store,
        own,
        present,
        wanted.iter().map(|it| it.root).collect(),
    );
    let mut order = (store.config().has_bucket).then(|| PackOrder::new(fs, &wanted));
    for &(number, _) in judged(Verdict::Wanted) {
        let Some((snapshot, _pins)) = pin(store, number)? else {
            withdraw(link)?;
            continue;
        };
        match Sender::new(store, link, &held).send(&snapshot, order.as_mut()) {
            Ok(()) => {}
            Err(error) if error.in_store().is_none() => return Err(error),
            // A reader of a bucket pins nothing for its writer.
            Err(_) if store.rows().get(&snapshots().at(number))?.is_none() => withdraw(link)?,
            Err(error) if matches!(error.in_store(), Some(store::Error::Chunk(..))) => {
                return Err(Failure::Damaged(snapshot.name).into());
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Gives up the snapshot whose turn it is. Answers to its offers may still be on their way.
fn withdraw(link: &mut Link<impl Read, impl Write>) -> Result<()> {
    link.send(&Message::Withdrawn)?;
    loop {
        match link.receive()? {
            Message::Wants(_) => {}
            Message::Withdrawn => return Ok(()),
            _ => return Err(OUT_OF_TURN),
        }
    }
}
