//! The destination's end: builds each snapshot's tree image from the pages that it has and those
//! that it is sent. It trusts nothing that it is told.

use std::collections::{HashMap, HashSet};
use std::io::{Read, Write};

use super::inbox::Inbox;
use super::message::{Bits, Heading, Message, Offer, Verdict};
use super::wire::Link;
use super::{Error, OUT_OF_TURN, Result, expect, shape};
use crate::base::ChunkId;
use crate::base::progress::Unwatched;
use crate::fs::Fs;
use crate::fs::snapshot::partial::PartialReceive;
use crate::fs::snapshot::references::{PageSummary, digest_above};
use crate::fs::snapshot::{self, Snapshot};
use crate::meta::RowsExt;
use crate::store::descriptor::{Digest, descriptors};
use crate::store::image::Child;
use crate::store::{self, Settings, Store};

/// Pages are looked for in this many snapshots: those from the same store that are nearest in time.
const RELATIVES: usize = 4;
/// Memory for the outlines of one snapshot's new branches: enough for half a million leaves.
const MOST_OUTLINED: usize = 64 << 20;

pub(super) fn run(fs: &Fs, link: &mut Link<impl Read, impl Write>, heals: bool) -> Result<()> {
    let Message::Catalogue { settings, offers } = link.receive()? else {
        return Err(OUT_OF_TURN);
    };
    fs.store.journal.check_writable()?;
    let (ours, theirs) = (fs.store.settings().hash, settings.hash);
    if ours != theirs {
        return Err(Error::Refused(format!(
            "it fingerprints with {ours} and the source with {theirs}, so neither could tell what the other has; choose a new store"
        )));
    }
    match receive_all(fs, link, settings, &offers, heals) {
        Err(error @ Error::Fs(crate::fs::Error::Store(store::Error::NoSpace))) => {
            Err(super::full::explain(fs, &offers).map_or(error, Error::Refused))
        }
        result => result,
    }
}

fn receive_all(
    fs: &Fs,
    link: &mut Link<impl Read, impl Write>,
    settings: Settings,
    offers: &[Offer],
    heals: bool,
) -> Result<()> {
    let verdicts = judge(&fs.store, offers, heals)?;
    link.send(&Message::Verdicts(verdicts.clone()))?;
    for (offer, _) in offers
        .iter()
        .zip(verdicts)
        .filter(|it| it.1 == Verdict::Wanted)
    {
        let Message::Begin(heading) = link.receive()? else {
            return Err(OUT_OF_TURN);
        };
        let arrivals = fs.snapshots.partial.begin(offer.digest)?;
        let known = if heals {
            HashMap::new()
        } else {
            known_pages(&fs.store, &arrivals, &heading)?
        };
        Receiver {
            fs,
            link,
            arrivals: &arrivals,
            known,
            source: settings,
        }
        .receive(offer, &heading)?;
        link.send(&Message::Stored)?;
        link.output.flush()?;
        arrivals.release()?;
    }
    expect(link.receive()? == Message::Done, "a message out of turn")
}

fn judge(store: &Store, offers: &[Offer], heals: bool) -> Result<Vec<Verdict>> {
    let ours = snapshot::all(&store.meta.read())?.into_iter();
    let ours: HashMap<_, _> = ours
        .map(|(_, snapshot)| (snapshot.name, snapshot.digest))
        .collect();
    let verdict = |offer: &Offer| {
        expect(
            snapshot::check_name(&offer.name).is_ok(),
            "a snapshot's name that is no file name",
        )?;
        Ok(match ours.get(&offer.name[..]) {
            None => Verdict::Wanted,
            Some(digest) if *digest != offer.digest => Verdict::Conflict,
            Some(_) if heals => Verdict::Wanted,
            Some(_) => Verdict::Present,
        })
    };
    offers.iter().map(verdict).collect()
}

/// Branches and leaves that the snapshot is likely to have too.
fn known_pages(
    store: &Store,
    arrivals: &PartialReceive,
    new: &Heading,
) -> Result<HashMap<Digest, ChunkId>> {
    let mut relatives = snapshot::all(&store.meta.read())?;
    relatives.retain(|(_, snapshot)| snapshot.salt == new.salt);
    relatives.reverse();
    relatives.sort_by_key(|(_, snapshot)| snapshot.time.seconds.abs_diff(new.time.seconds));
    let (mut known, mut seen) = (HashMap::from_iter(arrivals.pages()?), HashSet::new());
    let mut waiting = Vec::new();
    for (_, snapshot) in relatives.iter().take(RELATIVES) {
        waiting.extend(
            store
                .reader
                .descriptor(snapshot.root)?
                .into_iter()
                .flat_map(|root| root.uses),
        );
    }
    while let Some(page) = waiting.pop() {
        if seen.insert(page)
            && let Some(descriptor) = store.reader.descriptor(page)?
        {
            known.extend(descriptor.digest.map(|digest| (digest, page)));
            waiting.extend(descriptor.uses);
        }
    }
    Ok(known)
}

struct Receiver<'a, R, W: Write> {
    fs: &'a Fs,
    link: &'a mut Link<R, W>,
    arrivals: &'a PartialReceive<'a>,
    known: HashMap<Digest, ChunkId>,
    source: Settings,
}

impl<R: Read, W: Write> Receiver<'_, R, W> {
    fn receive(mut self, offer: &Offer, heading: &Heading) -> Result<()> {
        let store = &self.fs.store;
        expect(
            fits(&heading.branches, offer.digest),
            "an outline that is not the snapshot's",
        )?;
        let branches = self.ask_for(heading.branches.iter(), false)?;
        let missing = heading
            .branches
            .iter()
            .zip(&branches)
            .filter(|(_, page)| page.is_none());
        let outlines = self.receive_branches(missing.map(|(branch, _)| branch.digest))?;
        let mut leaves = self.receive_leaves(&outlines)?.into_iter();

        let (mut pages, mut new_branches) = (store.page_writer(), Vec::new());
        for outline in &outlines {
            new_branches.push(pages.branch(&children(outline, &mut leaves))?);
        }
        let branches = children(&heading.branches, &mut fill(branches, new_branches));
        let root = pages.received_root(&branches)?;
        let tree_stats = shape::check(store, root, heading.salt)?;
        expect(heading.time.nanos < 1_000_000_000, "a time that cannot be")?;
        let (name, time, salt) = (offer.name.to_vec(), heading.time, heading.salt);
        let snapshot = Snapshot {
            name,
            time,
            salt,
            tree_stats,
            root,
            digest: offer.digest,
        };
        Ok(self.fs.snapshots.adopt(&snapshot, &Unwatched)?)
    }

    /// Keeps the pages that are here, and tells the sender which are not.
    fn ask_for<'o>(
        &mut self,
        pages: impl Iterator<Item = &'o PageSummary>,
        are_leaves: bool,
    ) -> Result<Vec<Option<ChunkId>>> {
        let found = pages.map(|page| self.keep_page(page.digest, are_leaves));
        let found = found.collect::<Result<Vec<_>>>()?;
        self.link.send(&Message::Wants(Bits::pack(
            found.iter().map(Option::is_none),
        )))?;
        Ok(found)
    }

    fn keep_page(&self, digest: Digest, is_leaf: bool) -> Result<Option<ChunkId>> {
        let store = &self.fs.store;
        let Some(&page) = self.known.get(&digest) else {
            return Ok(None);
        };
        let below = store
            .reader
            .descriptor(page)?
            .into_iter()
            .flat_map(|found| found.uses);
        if below
            .chain([page])
            .any(|page| store.reader.check_data(page).is_err())
        {
            return Ok(None);
        }
        store.journal.checkpoint_if_due()?;
        Ok(store.meta.write(|txn| {
            // Its snapshot may have been deleted since.
            let is_holding = txn.get(&descriptors().at(page.0))?.is_some_and(|found| {
                found.digest == Some(digest) && found.uses.is_empty() == is_leaf
            });
            let kept = is_holding.then(|| self.arrivals.keep(txn, [page]).map(|()| page));
            kept.transpose() as store::Result<_>
        })?)
    }

    fn receive_branches(
        &mut self,
        digests: impl Iterator<Item = Digest>,
    ) -> Result<Vec<Vec<PageSummary>>> {
        let (mut branches, mut memory) = (Vec::new(), 0);
        for digest in digests {
            let Message::Branch(leaves) = self.link.receive()? else {
                return Err(OUT_OF_TURN);
            };
            expect(
                fits(&leaves, digest),
                "an outline that is not the snapshot's",
            )?;
            memory += leaves
                .iter()
                .map(|it| 112 + it.start.len() + it.end.len())
                .sum::<usize>();
            expect(
                memory <= MOST_OUTLINED,
                "the outline of a tree that is too large",
            )?;
            branches.push(leaves);
        }
        Ok(branches)
    }

    /// The page of each leaf of these branches.
    fn receive_leaves(&mut self, branches: &[Vec<PageSummary>]) -> Result<Vec<ChunkId>> {
        if branches.is_empty() {
            return Ok(Vec::new());
        }
        let found = self.ask_for(branches.iter().flatten(), true)?;
        let missing = branches
            .iter()
            .flatten()
            .zip(&found)
            .filter(|(_, page)| page.is_none());
        let wanted: Vec<Digest> = missing.map(|(leaf, _)| leaf.digest).collect();
        let mut inbox = Inbox::new(self.fs, self.arrivals, self.source);
        let (mut offered, mut arrived) = (wanted.iter(), Vec::new());
        while arrived.len() < wanted.len() {
            match self.link.receive()? {
                Message::Leaf { packed, bases } => {
                    let wants =
                        inbox.open_leaf(*offered.next().ok_or(OUT_OF_TURN)?, &packed, bases)?;
                    self.link.send(&Message::Wants(wants))?;
                }
                Message::Chunk(chunk) => inbox.add_chunk(chunk)?,
                Message::EndOfLeaf => arrived.push(inbox.end_leaf()?),
                Message::Progress(_) => {}
                _ => return Err(OUT_OF_TURN),
            }
        }
        Ok(fill(found, arrived).collect())
    }
}

fn fits(outlines: &[PageSummary], digest: Digest) -> bool {
    !outlines.is_empty() && digest_above(outlines) == digest
}

/// The pages that were found, with the new ones in the gaps.
fn fill(found: Vec<Option<ChunkId>>, new: Vec<ChunkId>) -> impl Iterator<Item = ChunkId> {
    let mut new = new.into_iter();
    found
        .into_iter()
        .filter_map(move |page| page.or_else(|| new.next()))
}

/// Takes a page for each outline.
fn children(outlines: &[PageSummary], pages: &mut impl Iterator<Item = ChunkId>) -> Vec<Child> {
    let child = |(it, page): (&PageSummary, _)| Child {
        start: it.start.clone(),
        end: it.end.clone(),
        page,
    };
    outlines.iter().zip(pages).map(child).collect()
}
