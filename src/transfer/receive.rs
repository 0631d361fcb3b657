//! The destination's end: builds each snapshot's tree image from the pages that it has and those
//! that it is sent. It trusts nothing that it is told.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::sync::Arc;

use super::error::{Error, Failure, OUT_OF_TURN, Result, Unfinished, expect};
use super::known::{self, KnownPages};
use super::leaves::LeafReceiver;
use super::message::{
    Bits, BitsBuilder, Catalogue, MOST_OFFERS, Message, Offer, SnapshotHeader, Template, Verdict,
};
use super::relatives::Relatives;
use super::shape;
use super::spool::{ListedLeaf, Spool};
use super::wire::Link;
use crate::base::progress::NoProgress;
use crate::base::{ChunkId, ignore_no_space};
use crate::fs::snapshot::access::Access;
use crate::fs::snapshot::own_chunks::OwnChunks;
use crate::fs::snapshot::partial::{PartialReceive, transfer_number};
use crate::fs::snapshot::references::{PageSummary, digest_above};
use crate::fs::snapshot::soundness::Soundness;
use crate::fs::snapshot::{self, Snapshot, holds};
use crate::fs::{self, Fs, Refusal, Time};
use crate::store::chunks::Trust;
use crate::store::descriptor::Digest;
use crate::store::image::{Child, PageWriter};
use crate::store::{self, Class, Permit, Setting, Settings, Store, Upkeep};

pub(super) fn run(
    fs: &Fs,
    link: &mut Link<impl Read, impl Write>,
    heals: bool,
    needs_encryption: bool,
    access: &Access,
) -> Result<()> {
    let mut catalogue = receive_catalogue(link)?;
    let template = catalogue.template;
    if needs_encryption && !fs.store().packs().is_encrypted() {
        return Err(Failure::NotEncrypted.into());
    }
    fs.store().check_writable()?;
    let (destination, of_source) = (fs.store().settings().hash, template.settings.hash);
    if destination != of_source {
        return Err(Failure::OtherHash {
            destination,
            of_source,
        }
        .into());
    }
    if access.series.is_empty() {
        raise_parity(fs.store(), &template)?;
    }
    if heals {
        fs.store().packs().storage.drop_copies()?;
    }
    let mut destination = Destination {
        fs,
        soundness: Soundness::survey(fs.store())?,
        relatives: Relatives::default(),
        source: template.settings,
        heals,
        access,
        own: OwnChunks::of(&access.series),
        began: Time::now(),
    };
    loop {
        let offers = &catalogue.offers;
        match destination.receive_wanted(link, offers) {
            Err(error)
                if matches!(error.in_store(), Some(store::Error::NoSpace))
                    && access.series.is_empty() =>
            {
                return Err(unfinished(fs, offers).map_or(error, |it| Failure::DiskFull(it).into()));
            }
            received => received?,
        }
        if catalogue.is_last {
            return expect(link.receive()? == Message::Done, "a message out of turn");
        }
        catalogue = receive_catalogue(link)?;
    }
}

fn receive_catalogue(link: &mut Link<impl Read, impl Write>) -> Result<Catalogue> {
    let Message::Catalogue(catalogue) = link.receive()? else {
        return Err(OUT_OF_TURN);
    };
    let count = catalogue.offers.len();
    expect(count <= MOST_OFFERS, "too many snapshots at once")?;
    Ok(catalogue)
}

/// The next message of a snapshot.
fn next(link: &mut Link<impl Read, impl Write>) -> Result<Message> {
    match link.receive()? {
        Message::Withdrawn => Err(Error::Withdrawn),
        message => Ok(message),
    }
}

/// Gives a store that has the default parity that of the source, if that is more.
fn raise_parity(store: &Store, source: &Template) -> store::Result<()> {
    let ours = store.config();
    match source.parity_for(ours.has_bucket) {
        Some(percent) if ours.parity() == Upkeep::DEFAULT_PARITY && percent > ours.parity() => {
            ignore_no_space(store.configure(&[Setting::Parity(percent)]).map(drop))
        }
        _ => Ok(()),
    }
}

/// Holds our copies of the snapshots that the source holds. A transfer releases none.
fn copy_holds(fs: &Fs, offers: &[Offer]) -> Result<()> {
    loop {
        let rows = fs.store().rows();
        let mut names = Vec::new();
        for offer in offers.iter().filter(|offer| offer.is_held) {
            if let Some((number, ours)) = snapshot::find(&rows, &offer.name)?
                && ours.digest == offer.digest
                && !holds::is_held(&rows, number)?
            {
                names.push(ours.name);
            }
        }
        if names.is_empty() {
            return Ok(());
        }
        match fs.snapshots().set_held(&names, true) {
            // One of them has just been deleted.
            Err(fs::Error::Snapshot(Refusal::Missing(_))) => {}
            held => return Ok(held?),
        }
    }
}

/// The transfers that have left data here. `None` if there are none.
fn unfinished(fs: &Fs, offers: &[Offer]) -> Option<Vec<Unfinished>> {
    let mut all = Vec::new();
    for (number, began) in fs.snapshots().partial.unfinished().ok()? {
        let is_it = |offer: &&Offer| transfer_number(offer.digest) == number;
        all.push(match offers.iter().find(is_it) {
            Some(offer) => Unfinished::Of(offer.name.to_vec()),
            None => Unfinished::BegunAt(began.try_into().unwrap_or(0)),
        });
    }
    (!all.is_empty()).then_some(all)
}

/// What holds for all snapshots of a transfer.
struct Destination<'a> {
    fs: &'a Fs,
    soundness: Soundness<'a>,
    relatives: Relatives,
    source: Settings,
    heals: bool,
    access: &'a Access,
    own: Option<Arc<OwnChunks>>,
    /// All its snapshots count as having arrived then.
    began: Time,
}

impl<'a> Destination<'a> {
    /// Answers a catalogue, and receives the snapshots that it asks for.
    fn receive_wanted(
        &mut self,
        link: &mut Link<impl Read, impl Write>,
        offers: &[Offer],
    ) -> Result<()> {
        let fs = self.fs;
        let verdicts = offers.iter().map(|offer| self.judge(offer));
        let verdicts = verdicts.collect::<Result<Vec<_>>>()?;
        // With nothing wanted, the verdicts are the last that the command waits for.
        copy_holds(fs, offers)?;
        link.send(&Message::Verdicts(verdicts.clone()))?;
        let mut lasting = Vec::new();
        for (offer, verdict) in offers.iter().zip(verdicts) {
            if verdict != Verdict::Wanted {
                continue;
            }
            let arrival = match self.receive_one(link, offer) {
                Err(Error::Withdrawn) => {
                    link.send(&Message::Withdrawn)?;
                    continue;
                }
                arrival => arrival?,
            };
            self.relatives.add(&fs.store().rows(), &offer.name)?;
            copy_holds(fs, std::slice::from_ref(offer))?;
            link.send(&Message::Stored)?;
            link.output.flush()?;
            match arrival.has_loose_chunks {
                true => lasting.push(arrival.partial),
                false => arrival.partial.release()?,
            }
        }
        Ok(lasting.into_iter().try_for_each(PartialReceive::release)?)
    }

    fn judge(&self, offer: &Offer) -> Result<Verdict> {
        expect(
            snapshot::check_name(&offer.name).is_ok(),
            "a snapshot's name that is no file name",
        )?;
        self.access.require(&offer.name).map_err(fs::Error::from)?;
        Ok(
            match snapshot::find(&self.fs.store().rows(), &offer.name)? {
                None => Verdict::Wanted,
                Some((_, ours)) if ours.digest != offer.digest => Verdict::Conflict,
                Some((_, ours)) if self.heals || !self.soundness.is_whole(&ours)? => {
                    Verdict::Wanted
                }
                Some(_) => Verdict::Present,
            },
        )
    }

    fn receive_one(
        &mut self,
        link: &mut Link<impl Read, impl Write>,
        offer: &Offer,
    ) -> Result<Arrival<'a>> {
        let Message::Begin(header) = next(link)? else {
            return Err(OUT_OF_TURN);
        };
        expect(header.time.nanos < 1_000_000_000, "a time that cannot be")?;
        let (fs, soundness) = (self.fs, &self.soundness);
        let partial = fs
            .snapshots()
            .partial
            .begin(self.access.transfer_of(offer.digest), self.own.clone())?;
        let (known, trust) = if self.heals {
            let none = KnownPages::none(fs.store(), &partial, soundness);
            (none, Trust::Nothing)
        } else {
            let relatives = (self.relatives).of(&fs.store().rows(), &offer.name, &header)?;
            let near = KnownPages::near(fs.store(), &partial, soundness, relatives)?;
            (near, Trust::Bucket)
        };
        let permit = fs.store().admit(Class::Data, 0)?;
        let receiver = Receiver {
            fs,
            link,
            partial: &partial,
            known,
            soundness,
            source: self.source,
            trust,
            pages: fs.store().page_writer(&permit),
            permit,
            has_loose_chunks: false,
            access: self.access,
            began: self.began,
        };
        Ok(Arrival {
            has_loose_chunks: receiver.receive(offer, &header)?,
            partial,
        })
    }
}

/// What came with a snapshot that is now stored.
struct Arrival<'a> {
    partial: PartialReceive<'a>,
    /// Those may be for snapshots that follow, and so are kept until all have come.
    has_loose_chunks: bool,
}

/// Receives one snapshot.
struct Receiver<'a, R, W: Write> {
    fs: &'a Fs,
    link: &'a mut Link<R, W>,
    partial: &'a PartialReceive<'a>,
    known: KnownPages<'a>,
    soundness: &'a Soundness<'a>,
    source: Settings,
    trust: Trust,
    /// Pins the new branches and the root until the snapshot refers to them.
    pages: PageWriter<'a>,
    permit: Permit,
    has_loose_chunks: bool,
    access: &'a Access,
    began: Time,
}

impl<'a, R: Read, W: Write> Receiver<'a, R, W> {
    /// Returns whether loose chunks came with it.
    fn receive(mut self, offer: &Offer, header: &SnapshotHeader) -> Result<bool> {
        let store = self.fs.store();
        expect_digest(&header.branches, offer.digest)?;
        let root = self.receive_image(&header.branches)?;
        let mut snapshot = Snapshot {
            name: offer.name.to_vec(),
            time: header.time,
            salt: header.salt,
            tree_stats: shape::check(store, root, header.salt, self.known.base())?,
            root,
            digest: offer.digest,
            arrived: Some(self.began),
            counts_as: None,
        };
        snapshot.counts_as = self
            .access
            .counts_as(&store.rows(), &snapshot, self.began)?;
        if known::has_damaged_copy(store, self.soundness, &snapshot)? {
            self.fs.snapshots().replace_image(&snapshot)?;
        } else {
            self.fs.snapshots().adopt(&snapshot, &NoProgress)?;
        }
        Ok(self.has_loose_chunks)
    }

    /// Returns the root.
    fn receive_image(&mut self, branches: &[PageSummary]) -> Result<ChunkId> {
        let found = self.known.keep_branches(branches)?;
        let wants = Bits::pack(found.iter().map(Option::is_none));
        self.link.send(&Message::Wants(wants))?;

        let wanted = branches
            .iter()
            .zip(&found)
            .filter(|(_, page)| page.is_none());
        let spool = self.receive_leaf_lists(wanted.map(|(branch, _)| branch))?;
        let mut new_branches = self.receive_leaves(&spool)?.into_iter();

        let mut children = Vec::new();
        for (branch, page) in branches.iter().zip(found) {
            let page = page.or_else(|| new_branches.next());
            children.push(child(branch, page.ok_or(store::Error::Bug)?));
        }
        Ok(self.pages.received_root(&children)?)
    }

    /// Learns the leaves of each wanted branch, and then tells the sender which of them it wants.
    fn receive_leaf_lists<'b>(
        &mut self,
        branches: impl Iterator<Item = &'b PageSummary>,
    ) -> Result<Spool<'a>> {
        let mut spool = Spool::new(self.fs.store(), &self.permit);
        let mut wants = BitsBuilder::default();
        for branch in branches {
            let Message::Branch(leaves) = next(self.link)? else {
                return Err(OUT_OF_TURN);
            };
            expect_digest(&leaves, branch.digest)?;
            let found = self.known.keep_leaves(branch, &leaves)?;
            for page in &found {
                wants.push(page.is_none());
            }
            expect(
                wants.fits_in_a_message(),
                "more pages than it can answer for",
            )?;
            let listed = leaves.into_iter().zip(found);
            spool.push(
                listed
                    .map(|(summary, page)| ListedLeaf { summary, page })
                    .collect(),
            )?;
        }
        if !spool.is_empty() {
            self.link.send(&Message::Wants(wants.finish()))?;
        }
        Ok(spool)
    }

    /// Receives the wanted leaves, and returns the page of each branch that they complete.
    fn receive_leaves(&mut self, spool: &Spool) -> Result<Vec<ChunkId>> {
        let mut receiver = LeafReceiver::new(self.fs, self.partial, self.source, self.trust);
        // Leaves are offered ahead, so this runs in front of the loop below.
        let mut to_be_offered = spool.wanted_leaves();
        let mut received = VecDeque::new();
        for _ in spool.wanted_leaves() {
            received.push_back(self.receive_leaf(&mut receiver, &mut to_be_offered)?);
        }

        // Made one after the other, the branches have their descriptors on a few pages, which is
        // all that the next transfer reads.
        let mut branches = Vec::new();
        for branch in spool.branches() {
            let mut children = Vec::new();
            for leaf in branch? {
                let page = leaf.page.or_else(|| received.pop_front());
                children.push(child(&leaf.summary, page.ok_or(store::Error::Bug)?));
            }
            let _room = self.fs.store().admit(Class::Data, 0)?;
            branches.push(self.pages.branch(&children)?);
        }
        Ok(branches)
    }

    /// Handles messages until the next leaf ends, and returns its page.
    fn receive_leaf(
        &mut self,
        receiver: &mut LeafReceiver,
        to_be_offered: &mut impl Iterator<Item = store::Result<Digest>>,
    ) -> Result<ChunkId> {
        loop {
            match next(self.link)? {
                Message::Leaf { packed, bases } => {
                    let digest = to_be_offered.next().ok_or(OUT_OF_TURN)??;
                    let wants = receiver.open_leaf(digest, &packed, bases)?;
                    self.link.send(&Message::Wants(wants))?;
                }
                Message::StandIns(chunks) => {
                    let wants = receiver.add_stand_ins(chunks)?;
                    self.link.send(&Message::Wants(wants))?;
                }
                Message::Chunk(chunk) => receiver.add_chunk(chunk)?,
                Message::Group(group) => receiver.add_group(&group)?,
                Message::Loose(chunks) => {
                    self.has_loose_chunks = true;
                    let wants = receiver.open_loose(chunks)?;
                    self.link.send(&Message::Wants(wants))?;
                }
                Message::EndOfLeaf => {
                    if let Some(page) = receiver.end_leaf()? {
                        return Ok(page);
                    }
                }
                Message::Progress(_) => {}
                _ => return Err(OUT_OF_TURN),
            }
        }
    }
}

/// Checks that these are the pages below the one with this digest.
fn expect_digest(pages: &[PageSummary], digest: Digest) -> Result<()> {
    expect(
        !pages.is_empty() && digest_above(pages) == digest,
        "a list of pages that is not the snapshot's",
    )
}

fn child(summary: &PageSummary, page: ChunkId) -> Child {
    Child {
        start: summary.start.clone(),
        end: summary.end.clone(),
        page,
    }
}
