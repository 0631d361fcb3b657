//! Plans a restore, by walking the snapshot and the live tree side by side.
//!
//! Names pair the inodes up. Their numbers say nothing, since the snapshot may have been numbered
//! elsewhere. A directory that both trees have stays. So does a file, which is changed in place if it
//! differs, unless that would show where it must not: under another name, or to a program that has it
//! open. A copy then replaces it.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::plan::{Copied, CopyOrder, Plan};
use super::selection::RestoreRequest;
use super::steps::{Place, Step};
use super::users::Users;
use crate::base::progress::Progress;
use crate::base::sort::Sorter;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::error::{Refusal, Result};
use crate::fs::extents::segments_of;
use crate::fs::inode::{self, Ino, Inode};
use crate::fs::snapshot::diff::content::UnequalSegments;
use crate::fs::snapshot::diff::inodes::{self, Known};
use crate::fs::snapshot::diff::scope::Scope;
use crate::fs::snapshot::diff::trees::Trees;
use crate::fs::snapshot::diff::{ChangeKind, scope_since};
use crate::fs::snapshot::paths;
use crate::fs::snapshot_list::Snapshot;
use crate::fs::xattr;
use crate::meta::{ALL, Rows, RowsExt};
use crate::store::image::TreeImage;
use crate::store::{self, Store};

/// Entries that are read at a time.
const SLICE: usize = 256;
/// With more changed rows than one for this many bytes of memory, the trees are read whole.
const MEMORY_PER_CHANGE: usize = 1024;

/// Walks the trees. In `trees`, the old one is the snapshot and the new one is live.
struct Planner<'a> {
    trees: Trees<'a>,
    /// What the names of the snapshot are hashed with, and those of the live tree.
    salts: [[u8; 16]; 2],
    /// With none, everything is compared.
    scope: Option<&'a Scope>,
    users: &'a Users<'a>,
    progress: &'a dyn Progress,
    plan: Plan,
    waiting: Vec<Listing>,
    /// The names of the files that have several in the snapshot. Those are decided together.
    links: Sorter<Link>,
    /// The directories that are made on the way to a selected path.
    made_on_the_way: HashMap<(Ino, Vec<u8>), Ino>,
}

/// A directory that is still to be gone through.
#[derive(Clone, Copy)]
struct Listing {
    /// The snapshot's. `None` if the directory is to go.
    source: Option<Ino>,
    live: Ino,
    names: Names,
}

/// Which names of a directory are meant. A number is the slot to go on from.
#[derive(Clone, Copy)]
enum Names {
    InScope,
    OfSnapshot(u64),
    OnlyLive(u64),
}

/// A name that is to lead to a file like `source`. They sort by file.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Link {
    source: Ino,
    /// What it leads to now.
    live: Option<Ino>,
    place: Place,
}

/// Plans against the last commit. The caller holds the collector, and keeps all changes out.
pub fn plan(
    store: &Store,
    snapshot: &Snapshot,
    request: &RestoreRequest,
    users: &Users,
    progress: &dyn Progress,
) -> Result<Plan> {
    let image = TreeImage::open(store.reader(), snapshot.root)?;
    let paths = request.select(snapshot, &image)?;
    progress.begin("comparing", 0);
    let live = store.committed_rows();
    let trees = Trees {
        reader: store.reader(),
        old: &image,
        new: &live,
    };
    let memory = store.options().memory;
    // A name takes up to four times the item that holds it.
    let list_memory = memory.sort_buffer() / 4;
    let most_rows = memory.total() / MEMORY_PER_CHANGE;
    let scope = scope_since(store, trees, snapshot, most_rows, progress)?;
    let mut scope = scope.as_ref();
    loop {
        let mut planner = Planner {
            trees,
            salts: [snapshot.salt, store.salt()],
            scope,
            users,
            progress,
            plan: Plan::new(&live, list_memory)?,
            waiting: Vec::new(),
            links: Sorter::new(list_memory),
            made_on_the_way: HashMap::new(),
        };
        paths.iter().try_for_each(|path| planner.walk(path))?;
        if planner.settle_links()? {
            return Ok(planner.plan);
        }
        scope = None;
    }
}

impl Planner<'_> {
    fn walk(&mut self, path: &[Entry]) -> Result<()> {
        match path.split_last() {
            Some((last, way)) => {
                let directory = self.follow(way)?;
                self.visit(self.top(directory, last), Some(last.clone()))?;
            }
            None => self.keep_directory(Ino::ROOT, Ino::ROOT)?,
        }
        self.list_all()
    }

    fn list_all(&mut self) -> Result<()> {
        while let Some(listing) = self.waiting.pop() {
            self.list(listing)?;
        }
        Ok(())
    }

    /// The live directory at the end of a way. Those that are missing come back, without their entries.
    fn follow(&mut self, way: &[Entry]) -> Result<Ino> {
        let mut directory = Ino::ROOT;
        for (depth, entry) in (1..).zip(way) {
            let key = (directory, entry.name.clone());
            directory = match self.live_entry(directory, &entry.name)? {
                Some(found) if found.is_dir() => found.ino,
                Some(_) => {
                    let names: Vec<_> = paths::names(&way[..depth]).collect();
                    return Err(Refusal::NotADirectory(names.join(&b'/')).into());
                }
                None if self.made_on_the_way.contains_key(&key) => self.made_on_the_way[&key],
                None => {
                    let copy = self.plan.copy(entry.ino, Copied::AllButData)?;
                    self.set_name(self.top(directory, entry), Some(copy))?;
                    self.made_on_the_way.insert(key, copy);
                    copy
                }
            };
        }
        Ok(directory)
    }

    /// The place of an entry on a selected path.
    fn top(&self, directory: Ino, entry: &Entry) -> Place {
        Place {
            directory,
            name: entry.name.clone(),
            is_top: !self.plan.is_copy(directory),
        }
    }

    fn live_entry(&self, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
        Ok(self.live_row(directory, name)?.map(|(_, entry)| entry))
    }

    fn live_row(&self, directory: Ino, name: &[u8]) -> Result<Option<(u64, Entry)>> {
        match self.plan.is_copy(directory) {
            true => Ok(None),
            false => Name::new(&self.salts[1], directory, name)?.find(self.trees.new),
        }
    }

    fn wanted_entry(&self, source: Option<Ino>, name: &[u8]) -> Result<Option<Entry>> {
        let Some(source) = source else {
            return Ok(None);
        };
        let found = Name::new(&self.salts[0], source, name)?.find(self.trees.old)?;
        Ok(found.map(|(_, entry)| entry))
    }

    /// Visits some of a directory's names, and leaves the rest waiting.
    fn list(&mut self, listing: Listing) -> Result<()> {
        let Listing {
            source,
            live,
            names,
        } = listing;
        let place = |name: &[u8]| Place {
            directory: live,
            name: name.to_vec(),
            is_top: false,
        };
        match names {
            Names::InScope => {
                let names = self.scope.and_then(|scope| scope.names.get(&live));
                for name in names.into_iter().flatten() {
                    self.visit(place(name), self.wanted_entry(source, name)?)?;
                }
            }
            Names::OfSnapshot(from) => {
                let directory = source.ok_or(store::Error::Bug)?;
                let rest = |from| Listing {
                    names: Names::OfSnapshot(from),
                    ..listing
                };
                for entry in self.slice(self.trees.old, directory, from, rest)? {
                    self.visit(place(&entry.name), Some(entry))?;
                }
            }
            Names::OnlyLive(from) => {
                let rest = |from| Listing {
                    names: Names::OnlyLive(from),
                    ..listing
                };
                for entry in self.slice(self.trees.new, live, from, rest)? {
                    if self.wanted_entry(source, &entry.name)?.is_none() {
                        self.set_name(place(&entry.name), None)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Some entries from a slot on. If there may be more, the `rest` from their slot is left waiting.
    fn slice(
        &mut self,
        rows: &dyn Rows,
        directory: Ino,
        from: u64,
        rest: impl Fn(u64) -> Listing,
    ) -> Result<Vec<Entry>> {
        let entries = rows.first(&directory::entries(directory), from..ALL.end, SLICE)?;
        (self.waiting).extend(entries.get(SLICE - 1).map(|(last, _)| rest(last + 1)));
        self.progress.advance(0).map_err(store::Error::from)?;
        Ok(entries.into_iter().map(|(_, entry)| entry).collect())
    }

    fn wait_for(&mut self, source: Option<Ino>, live: Ino, names: Names) {
        self.waiting.push(Listing {
            source,
            live,
            names,
        });
    }

    /// Plans for a name that has the entry `wanted` in the snapshot.
    fn visit(&mut self, place: Place, wanted: Option<Entry>) -> Result<()> {
        self.progress.advance(1).map_err(store::Error::from)?;
        let live = self.live_entry(place.directory, &place.name)?;
        match (wanted, live) {
            (None, None) => Ok(()),
            (None, Some(_)) => self.set_name(place, None),
            (Some(wanted), Some(live)) if wanted.is_dir() && live.is_dir() => {
                self.keep_directory(wanted.ino, live.ino)
            }
            (Some(wanted), _) if wanted.is_dir() => {
                let copy = self.plan.copy(wanted.ino, Copied::AllButData)?;
                self.wait_for(Some(wanted.ino), copy, Names::OfSnapshot(0));
                self.set_name(place, Some(copy))
            }
            (Some(wanted), live) => {
                let link = Link {
                    source: wanted.ino,
                    live: live.map(|entry| entry.ino),
                    place,
                };
                match inode::load(self.trees.old, wanted.ino)?.links {
                    ..=1 => self.restore_file(wanted.ino, vec![link]),
                    _ => Ok(self.links.push(link)?),
                }
            }
        }
    }

    fn keep_directory(&mut self, source: Ino, live: Ino) -> Result<()> {
        if self.scope.is_some() && source == live {
            self.wait_for(Some(source), live, Names::InScope);
        } else {
            self.wait_for(Some(source), live, Names::OfSnapshot(0));
            self.wait_for(Some(source), live, Names::OnlyLive(0));
        }
        match self.compare(source, live)? {
            Some(change) => self.change_in_place(source, live, change),
            None => Ok(()),
        }
    }

    /// Restores the files that have several names. False if the scope may have hidden one of those
    /// names, which must lead to the same inode as the others.
    fn settle_links(&mut self) -> Result<bool> {
        let mut links = self.links.sorted()?;
        while let Some(source) = links.peek().map(|link| link.source) {
            let mut names = Vec::new();
            while let Some(link) = links.pop_if(|link| link.source == source)? {
                names.push(link);
            }
            let has_more = names.len() < inode::load(self.trees.old, source)?.links as usize;
            if has_more && self.scope.is_some() {
                return Ok(false);
            }
            self.restore_file(source, names)?;
            // One of the names may have been a directory's.
            self.list_all()?;
        }
        Ok(true)
    }

    /// Has all these names, which are in order, lead to one inode that is like `source`.
    fn restore_file(&mut self, source: Ino, names: Vec<Link>) -> Result<()> {
        let mut kept = None;
        for same in names.chunk_by(|a, b| a.live == b.live) {
            if let Some(live) = same[0].live
                && self.try_to_keep(source, live, same.len())?
            {
                kept = Some(live);
                break;
            }
        }
        let ino = match kept {
            Some(live) => live,
            None => self.plan.copy(source, Copied::Everything)?,
        };
        let mut others = names.into_iter().filter(|link| link.live != Some(ino));
        others.try_for_each(|link| self.set_name(link.place, Some(ino)))
    }

    /// Makes `live` like `source` if it may stay. It has `names` of the names of `source`.
    fn try_to_keep(&mut self, source: Ino, live: Ino, names: usize) -> Result<bool> {
        let wanted = inode::load(self.trees.old, source)?;
        let present = inode::load(self.trees.new, live)?;
        // With more names, two files of the snapshot might both claim it. Only one has its number.
        let has_other_names = names < present.links as usize;
        if wanted.format() != present.format() || (has_other_names && source != live) {
            return Ok(false);
        }
        let Some(change) = self.compare(source, live)? else {
            return Ok(true);
        };
        // What the kernel has cached, or a writer adds, must not get a program's privileges.
        let is_privileged = wanted.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
        let may_change = !has_other_names
            && !is_privileged
            && (change == ChangeKind::Metadata
                || (wanted.is_file() && !self.users.is_in_use(live)));
        if may_change {
            self.change_in_place(source, live, change)?;
        }
        Ok(may_change)
    }

    fn compare(&self, source: Ino, live: Ino) -> Result<Option<ChangeKind>> {
        let known = Known {
            segments: known_segments(self.scope, source, live),
            ..Known::default()
        };
        inodes::compare(self.trees, source, live, known)
    }

    fn change_in_place(&mut self, source: Ino, ino: Ino, change: ChangeKind) -> Result<()> {
        let wanted = inode::load(self.trees.old, source)?;
        let attributes = self.unequal_attributes((source, &wanted), ino)?;
        let is_rewritten = change == ChangeKind::Modified;
        if is_rewritten || !attributes.is_empty() {
            let copy = self.plan.copy(source, Copied::AllButData)?;
            if is_rewritten {
                self.rewrite(source, ino, copy)?;
            }
            for name in attributes {
                self.plan.lose(&xattr::attributes(ino).with(&name));
                self.plan.add(Step::Attribute { ino, copy, name })?;
            }
        }
        let status = (&wanted).into();
        self.plan.add(Step::Status { ino, status })
    }

    /// Gives a file the segments in which it differs, by way of `copy`.
    fn rewrite(&mut self, source: Ino, ino: Ino, copy: Ino) -> Result<()> {
        let known = known_segments(self.scope, source, ino);
        let mut unequal = UnequalSegments::new(self.trees, source, ino, known);
        while let Some((number, _)) = unequal.next_segment()? {
            self.progress.advance(0).map_err(store::Error::from)?;
            let key = segments_of(ino).at(number);
            self.plan.lose(&key);
            if let Some(segment) = self.trees.new.get(&key)? {
                self.plan.lose_if_shared(&segment);
            }
            let what = Copied::Segment(number);
            self.plan.copies.push(CopyOrder { copy, source, what })?;
            self.plan.add(Step::Segment { ino, copy, number })?;
        }
        Ok(self.plan.outdated.rewritten.push(ino)?)
    }

    /// The names of the extended attributes that differ. Those that go come first, to make room.
    fn unequal_attributes(
        &self,
        (source, wanted): (Ino, &Inode),
        live: Ino,
    ) -> Result<Vec<Vec<u8>>> {
        let present = inode::load(self.trees.new, live)?;
        let present = inodes::attributes(self.trees.new, live, &present)?;
        let wanted = inodes::attributes(self.trees.old, source, wanted)?;
        let is_wanted = |name| wanted.binary_search_by_key(&name, |(name, _)| name).is_ok();
        let surplus = present.iter().filter(|(name, _)| !is_wanted(name));
        let other = wanted
            .iter()
            .filter(|row| present.binary_search(row).is_err());
        Ok(surplus.chain(other).map(|(name, _)| name.clone()).collect())
    }

    /// Has a name lead to this inode, or to none. All that it has led to goes.
    fn set_name(&mut self, place: Place, ino: Option<Ino>) -> Result<()> {
        if let Some((slot, old)) = self.live_row(place.directory, &place.name)? {
            if self.users.is_defended(old.ino) {
                return Err(Refusal::OpenForWriting(path_of(self.trees.new, &place)?).into());
            }
            (self.plan).lose(&directory::entries(place.directory).at(slot));
            self.plan.lose_inode(self.trees.new, old.ino)?;
            if old.is_dir() {
                self.wait_for(None, old.ino, Names::OnlyLive(0));
            }
        }
        if !self.plan.is_copy(place.directory) {
            (self.plan.outdated.names).push((place.directory, place.name.clone()))?;
        }
        self.plan.add(Step::Name { place, ino })
    }
}

/// The only segments in which two files can differ, if the scope tells.
fn known_segments(scope: Option<&Scope>, source: Ino, live: Ino) -> Option<&[u64]> {
    let change = scope.filter(|_| source == live)?.files.get(&live);
    Some(change.map_or(&[], |change| &change.segments))
}

/// From the root.
fn path_of(live: &dyn Rows, place: &Place) -> Result<Vec<u8>> {
    let mut path = place.name.clone();
    let mut directory = place.directory;
    while directory != Ino::ROOT {
        let parent = inode::load(live, directory)?.parent;
        live.scan(&directory::entries(parent), ALL, |_, entry| {
            if entry.ino == directory {
                path = [&entry.name[..], b"/", &path].concat();
            }
            Ok(entry.ino != directory)
        })?;
        directory = parent;
    }
    Ok(path)
}
