//! Checks every count against the references, and the totals against the descriptors.

use std::collections::{BTreeMap, HashSet};

use super::Checker;
use crate::base::ChunkId;
use crate::fs::Ino;
use crate::fs::extents::{self, Segment};
use crate::fs::inode::Part;
use crate::meta::{ALL, Key, Rows, RowsExt, decode};
use crate::pack::catalog::live_bytes;
use crate::store::descriptor::{
    Descriptor, Totals, descriptors, next_id, totals, unreferenced_pages, unused_chunks,
};
use crate::store::image::{Listed, listed_pages, metadata_backup};
use crate::store::{Result, counts};

/// The references seen to each of some numbered things, and to numbers between them.
struct Window {
    numbers: std::ops::Range<u64>,
    counts: Vec<Counts>,
    missing: HashSet<u64>,
}

/// All references to a thing, and those among them from chunks and from snapshots.
#[derive(Clone, Copy, Default)]
struct Counts {
    number: u64,
    count: u64,
    dependents: u64,
    held: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum From {
    Segment,
    Chunk,
    Snapshot,
}

impl Window {
    fn of<V: serde::de::DeserializeOwned>(
        rows: &dyn Rows,
        family: &Key<V>,
        from: u64,
        most: usize,
    ) -> Result<Window> {
        let mut window = Window {
            numbers: from..ALL.end,
            counts: Vec::new(),
            missing: HashSet::new(),
        };
        rows.scan(family, from..ALL.end, |number, _| {
            if window.counts.len() == most {
                window.numbers.end = number;
                return Ok(false);
            }
            window.counts.push(Counts {
                number,
                ..Counts::default()
            });
            Ok(true)
        })?;
        Ok(window)
    }

    fn add(&mut self, number: u64, from: From) {
        if self.numbers.contains(&number) {
            match self
                .counts
                .binary_search_by_key(&number, |counts| counts.number)
            {
                Ok(at) => {
                    let counts = &mut self.counts[at];
                    counts.count += 1;
                    counts.dependents += u64::from(from == From::Chunk);
                    counts.held += u64::from(from == From::Snapshot);
                }
                Err(_) => drop(self.missing.insert(number)),
            }
        }
    }
}

impl Checker<'_> {
    /// Visits each row of extents as it is stored: a shared one once, and its users as such.
    fn scan_extent_rows(&mut self, stage: &str, mut visit: impl FnMut(Segment)) -> Result<()> {
        self.scan_tree(stage, |_, row| {
            (row.part == Part::Extents).then(|| decode(row.value).map(&mut visit));
            Ok(())
        })
    }

    pub(super) fn check_shared_segments(&mut self) -> Result<()> {
        let (rows, shared_segments, counts) = (
            self.rows.clone(),
            extents::segments_of(Ino::COMMON),
            extents::shared_counts(),
        );
        let mut from = 0;
        while from < ALL.end {
            let mut window = Window::of(&rows, &shared_segments, from, self.window())?;
            if !window.counts.is_empty() {
                self.scan_extent_rows("counting shared segments", |row| {
                    if let Segment::Shared(shared) = row {
                        window.add(shared, From::Segment);
                    }
                })?;
            }
            for Counts {
                number: shared,
                count: users,
                ..
            } in window.counts
            {
                if users == 0 {
                    self.wrong_row(
                        format!("shared segment {shared} has no user"),
                        &shared_segments.at(shared),
                        None,
                    )?;
                } else if rows.get(&counts.at(shared))? != Some(users) {
                    self.wrong_row(
                        format!("shared segment {shared} is miscounted"),
                        &counts.at(shared),
                        Some(&users),
                    )?;
                }
            }
            from = window.numbers.end;
        }
        rows.scan(&counts, ALL, |shared, _| {
            if rows.get(&shared_segments.at(shared))?.is_none() {
                self.wrong_row(
                    format!("shared segment {shared} is counted and missing"),
                    &counts.at(shared),
                    None,
                )?;
            }
            Ok(true)
        })
    }

    /// Returns the chunks that are referred to and have no descriptor.
    pub(super) fn check_counts(&mut self) -> Result<HashSet<ChunkId>> {
        let (mut from, mut missing, mut highest) = (0, HashSet::new(), 0);
        while from < ALL.end {
            let mut window = Window::of(&self.rows, &descriptors(), from, self.window())?;
            self.count_references(&mut window)?;
            for &Counts {
                number: id,
                count,
                dependents,
                held,
            } in &window.counts
            {
                let Some(stored) = self.rows.get(&descriptors().at(id))? else {
                    continue;
                };
                let stored = counts::exact(&self.rows, ChunkId(id), stored)?;
                if (stored.count, stored.dependents, stored.from_snapshots)
                    != (count, dependents, held)
                {
                    let what = format!(
                        "chunk {id} has a count of {}, and {count} references",
                        stored.count
                    );
                    self.wrong_row(
                        what,
                        &descriptors().at(id),
                        Some(&Descriptor {
                            count,
                            dependents,
                            from_snapshots: held,
                            ..stored
                        }),
                    )?;
                }
            }
            highest = window
                .missing
                .iter()
                .chain(window.counts.last().map(|last| &last.number))
                .fold(highest, |a, &b| b.max(a));
            missing.extend(window.missing.into_iter().map(ChunkId));
            from = window.numbers.end;
        }
        if self.rows.get(&next_id())?.unwrap_or(ChunkId(1)).0 <= highest {
            self.wrong_row(
                "the next chunk id is too low".into(),
                &next_id(),
                Some(&ChunkId(highest + 1)),
            )?;
        }
        Ok(missing)
    }

    fn count_references(&mut self, window: &mut Window) -> Result<()> {
        self.scan_extent_rows("counting references", |row| {
            if let Segment::Own(packed) = row {
                let extents = extents::unpack(&packed, 0).unwrap_or_default();
                extents
                    .iter()
                    .for_each(|extent| window.add(extent.source.chunk.0, From::Segment));
            }
        })?;
        self.rows.scan(&descriptors(), ALL, |_, descriptor| {
            descriptor
                .uses
                .iter()
                .for_each(|used| window.add(used.0, From::Chunk));
            Ok(true)
        })?;
        self.metadata_backup_pages()?
            .iter()
            .for_each(|page| window.add(page.0, From::Segment));
        self.visit_holds(&mut |id| window.add(id.0, From::Snapshot))
    }

    pub(super) fn metadata_backup_pages(&self) -> Result<Vec<ChunkId>> {
        let mut pages: Vec<ChunkId> = self.rows.get(&metadata_backup())?.into_iter().collect();
        self.rows.scan_all(&listed_pages(), |_, listed| {
            pages.push(decode::<Listed>(listed)?.page);
            Ok(true)
        })?;
        Ok(pages)
    }

    pub(super) fn check_totals(&mut self) -> Result<()> {
        let rows = self.rows.clone();
        let (mut right, mut live) = (Totals::default(), BTreeMap::new());
        rows.scan(&descriptors(), ALL, |id, descriptor| {
            right.add(&descriptor);
            *live.entry(descriptor.location.at.pack.0).or_default() +=
                u64::from(descriptor.location.len);
            if descriptor.count == 0 && rows.get(&unused_chunks().at(id))?.is_none() {
                self.wrong_row(
                    format!("chunk {id} is unused and not listed so"),
                    &unused_chunks().at(id),
                    Some(&()),
                )?;
            }
            if descriptor.is_unreferenced() && rows.get(&unreferenced_pages().at(id))?.is_none() {
                self.wrong_row(
                    format!("page {id} is loose and not listed so"),
                    &unreferenced_pages().at(id),
                    Some(&()),
                )?;
            }
            self.progress.advance(0)?;
            Ok(true)
        })?;
        rows.scan(&unused_chunks(), ALL, |id, ()| {
            if rows
                .get(&descriptors().at(id))?
                .is_none_or(|descriptor| descriptor.count > 0)
            {
                self.wrong_row(
                    format!("chunk {id} is wrongly listed as unused"),
                    &unused_chunks().at(id),
                    None,
                )?;
            }
            Ok(true)
        })?;
        if rows.get(&totals())?.unwrap_or_default() != right {
            self.wrong_row(
                "the totals of chunks are wrong".into(),
                &totals(),
                Some(&right),
            )?;
        }
        let stored: BTreeMap<u64, u64> = rows
            .first(&live_bytes(), ALL, usize::MAX)?
            .into_iter()
            .collect();
        for pack in stored
            .keys()
            .chain(live.keys().filter(|pack| !stored.contains_key(pack)))
        {
            if stored.get(pack) != live.get(pack) {
                self.wrong_row(
                    format!("the live bytes of pack {pack} are miscounted"),
                    &live_bytes().at(*pack),
                    live.get(pack),
                )?;
            }
        }
        Ok(())
    }
}
