//! The metadata backup: a tree image from which a lost database is rebuilt.
//!
//! It counts its own pages and not the data, so it keeps no deleted file alive. In return it is
//! brought up to date before any pack is removed. Only the pages that changed are written again, a
//! page at a time, and what is left to do is in the rows, so a refresh may stop anywhere.

use std::ops::Range;

use super::pages::{Listed, PageWriter, RawRow, Root, listed_pages, metadata_backup};
use crate::base::fingerprint::Hash;
use crate::base::{ChunkId, Error, Result, now};
use crate::meta::{DirtyRanges, Key, List, Meta, ReadView, Rows, RowsExt, Table, decode, encode};
use crate::pack::record::{Kind, Uses};
use crate::store::backlog::{self, backlog};
use crate::store::chunks::{ChunkReader, ChunkStore};
use crate::store::counts::{Counts, Referrer};
use crate::store::descriptor::next_id;
use crate::store::journal::Journal;
use crate::store::journal::recovery::sequence_row;

/// A page of twice this size is split, and one under a quarter of it joins the next.
pub(super) const PAGE: usize = 12 << 10;
/// Sorts after every key of a list of pages.
pub(super) const PAST_ALL: &[u8] = &[0xff; 3];
/// Rows of the backlog that one step deletes.
const CLEARED: usize = 1024;

/// By level and key: where the pages of the backup are not yet as a refresh would leave them.
fn unfinished() -> Key<()> {
    Key::list(List::UnfinishedPages)
}

/// What a backup works with.
#[derive(Clone, Copy)]
pub struct BackupParts<'a> {
    pub meta: &'a Meta,
    pub journal: &'a Journal,
    pub chunks: &'a ChunkStore,
    pub reader: &'a ChunkReader,
    pub hash: Hash,
}

/// Keeps the metadata backup up to date.
#[derive(Default)]
pub struct Backup {
    refresh: Option<Refresh>,
    /// The backup is known to hold the tree of this commit, or of a later one.
    sequence: Option<u64>,
    is_distrusted: bool,
    /// Keys whose pages the next refresh reads back.
    doubted: DirtyRanges,
}

struct Refresh {
    /// The commit whose tree is being copied.
    rows: ReadView,
    sequence: u64,
    doubted: DirtyRanges,
    stage: Stage,
}

enum Stage {
    Pages(Level),
    Clearing,
}

impl Backup {
    /// Has the next refresh look at every page, and replace those that are damaged.
    pub fn distrust(&mut self) {
        self.is_distrusted = true;
    }

    /// The same for the pages that hold these keys, which are given without their table.
    pub fn distrust_keys(&mut self, keys: DirtyRanges) {
        self.doubted.absorb(keys);
    }

    pub fn has_commit(&self, sequence: u64) -> bool {
        !self.is_distrusted && self.sequence >= Some(sequence)
    }

    pub fn is_refreshing(&self) -> bool {
        self.refresh.is_some()
    }

    /// Lets go of the rows that a refresh is copying. The next one does what is left.
    pub fn abandon(&mut self) {
        self.refresh = None;
    }

    /// Commits while `guard` is held, and starts to make the backup one of that commit, whose rows
    /// it returns.
    pub fn begin<G>(&mut self, parts: BackupParts, guard: G) -> Result<ReadView> {
        self.abandon();
        if self.is_distrusted {
            parts.meta.write(|txn| {
                backlog::record_everything(txn);
                Ok::<_, Error>(())
            })?;
            self.is_distrusted = false;
            self.sequence = None;
        }
        let rows = parts.journal.commit_to_log(guard)?;
        let sequence = rows.get(&sequence_row())?.unwrap_or_default();
        let mut dirty = match rows.get(&metadata_backup())? {
            Some(_) => backlog::load(&rows)?,
            None => DirtyRanges::all(),
        };
        let doubted = std::mem::take(&mut self.doubted);
        dirty.absorb(doubted.clone());
        if dirty.is_empty() {
            self.sequence = Some(sequence);
        } else {
            let stage = Stage::Pages(Level::new(0, dirty, &rows)?);
            self.refresh = Some(Refresh {
                rows: rows.clone(),
                sequence,
                doubted,
                stage,
            });
        }
        Ok(rows)
    }

    /// Writes about one page. False once the backup is up to date; the next commit makes it durable.
    pub fn step(&mut self, parts: BackupParts) -> Result<bool> {
        let Some(mut refresh) = self.refresh.take() else {
            return Ok(false);
        };
        match &mut refresh.stage {
            Stage::Pages(level) => {
                let has_more = level.step(parts, &refresh.rows)?;
                if !has_more && level.number == 0 {
                    let dirty = if level.dirty.is_all() {
                        DirtyRanges::all()
                    } else {
                        std::mem::take(&mut refresh.doubted)
                    };
                    *level = Level::new(1, dirty, &parts.meta.read())?;
                } else if !has_more {
                    write_root(parts, &refresh)?;
                    refresh.stage = Stage::Clearing;
                }
            }
            Stage::Clearing if clear_backlog(parts.meta, refresh.sequence)? => {}
            Stage::Clearing => {
                self.sequence = Some(refresh.sequence);
                return Ok(false);
            }
        }
        self.refresh = Some(refresh);
        Ok(true)
    }

    /// The two in one go.
    pub fn refresh<G>(&mut self, parts: BackupParts, guard: G) -> Result<ReadView> {
        let rows = self.begin(parts, guard)?;
        while self.step(parts)? {
            parts.journal.checkpoint_if_due()?;
        }
        Ok(rows)
    }
}

fn write_root(parts: BackupParts, refresh: &Refresh) -> Result<()> {
    let branches = rows_between(
        &parts.meta.read(),
        &listed_pages().at(1),
        &[],
        PAST_ALL,
        usize::MAX,
    )?;
    let uses = pages_in(&branches)?;
    let root = Root {
        sequence: refresh.sequence,
        time: now(),
        first_newer: refresh.rows.get(&next_id())?.unwrap_or_default(),
        branches,
    };
    // A rebuild trusts the newest root that it finds, so all that is below it is durable first.
    parts.journal.commit()?;
    parts.journal.sync_packs()?;
    let mut writer = PageWriter::new(parts.chunks, parts.hash);
    let root = writer.page(&encode(&root), Kind::Root, uses)?;
    parts.meta.write(|txn| {
        if let Some(old) = txn.get(&metadata_backup())? {
            txn.adjust_refcount(Referrer::Tree, old, -1)?;
        }
        txn.put(&metadata_backup(), &root);
        txn.adjust_refcount(Referrer::Tree, root, 1)
    })
}

/// Deletes some of the rows that asked for the refresh. False if there were none.
fn clear_backlog(meta: &Meta, sequence: u64) -> Result<bool> {
    meta.write(|txn| {
        let marks = rows_between(txn, &unfinished(), &[], PAST_ALL, CLEARED * 16)?;
        for (key, _) in &marks {
            txn.delete(&unfinished().with(key));
        }
        let commits = txn.first_numbers(&backlog(), 0..sequence + 1, CLEARED)?;
        for &commit in &commits {
            txn.delete(&backlog().at(commit));
        }
        Ok(!marks.is_empty() || !commits.is_empty())
    })
}

/// The work on the leaves, which copy the tree, or on the branches, which copy the list of leaves.
struct Level {
    number: u64,
    dirty: DirtyRanges,
    /// All pages before this key are up to date.
    done: Vec<u8>,
    /// The end of a page that has been split at `done`, and whose rest is still to be written.
    rest_end: Option<Vec<u8>>,
}

impl Level {
    fn new(number: u64, mut dirty: DirtyRanges, rows: &dyn Rows) -> Result<Level> {
        rows.scan_all(&unfinished().at(number), |key, _| {
            dirty.add(key);
            Ok(true)
        })?;
        Ok(Level {
            number,
            dirty,
            done: Vec::new(),
            rest_end: None,
        })
    }

    fn list(&self) -> Key<Listed> {
        listed_pages().at(self.number)
    }

    /// Past every key that its pages copy.
    fn end(&self) -> &'static [u8] {
        &PAST_ALL[..=self.number as usize]
    }

    /// Writes one page. False if none is left to write.
    fn step(&mut self, parts: BackupParts, tree: &ReadView) -> Result<bool> {
        let newest = parts.meta.read();
        let Some((start, mut end)) = self.next_range(&newest)? else {
            return Ok(false);
        };
        let mut rows = self.rows_in(tree, &newest, &start..&end)?;
        while size_of(&rows) < PAGE / 4 && end[..] < *self.end() {
            let next_end = self.page_with(&newest, &end)?.0;
            rows.extend(self.rows_in(tree, &newest, &end..&next_end)?);
            end = next_end;
        }
        drop(newest);

        let mut page_end = end.clone();
        if size_of(&rows) >= 2 * PAGE {
            rows.truncate(rows_for_a_page(&rows));
            page_end = rows.last().map_or(page_end, |(key, _)| after(key));
        }
        let rest_end = (page_end != end).then_some(end);
        self.put(parts, &start, &page_end, &rows, rest_end.is_some())?;
        self.done = page_end;
        self.rest_end = rest_end;
        Ok(true)
    }

    /// What this level copies of a range of keys, or enough of it for two pages.
    fn rows_in(
        &self,
        tree: &ReadView,
        newest: &ReadView,
        keys: Range<&[u8]>,
    ) -> Result<Vec<RawRow>> {
        let Range { start, end } = keys;
        match self.number {
            0 => rows_between(tree, &Key::<()>::new(Table::Tree), start, end, 2 * PAGE),
            _ => rows_between(newest, &listed_pages().at(0), start, end, 2 * PAGE),
        }
    }

    fn next_range(&self, rows: &dyn Rows) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        if let Some(end) = &self.rest_end {
            return Ok(Some((self.done.clone(), end.clone())));
        }
        let next = self
            .dirty
            .next_from(&self.done)
            .filter(|_| self.done[..] < *self.end());
        let Some((first, _)) = next else {
            return Ok(None);
        };
        let (end, listed) = self.page_with(rows, first.max(&self.done))?;
        // The list itself may be wrong where everything is in doubt.
        let start = listed
            .filter(|_| !self.dirty.is_all())
            .map(|listed| listed.start);
        let start = start.unwrap_or_default().max(self.done.clone());
        Ok(Some((start, end)))
    }

    /// The page whose range holds `key`, and the end of that range.
    fn page_with(&self, rows: &dyn Rows, key: &[u8]) -> Result<(Vec<u8>, Option<Listed>)> {
        match rows_between(rows, &self.list(), &after(key), PAST_ALL, 1)?.pop() {
            Some((end, listed)) => Ok((end.into_vec(), Some(decode(&listed)?))),
            None => Ok((self.end().to_vec(), None)),
        }
    }

    /// Lists a page for the range, in place of all that end inside it.
    fn put(
        &self,
        parts: BackupParts,
        start: &[u8],
        end: &[u8],
        rows: &[RawRow],
        has_a_rest: bool,
    ) -> Result<()> {
        let bytes = encode(&rows);
        let old = rows_between(
            &parts.meta.read(),
            &self.list(),
            &after(start),
            &after(end),
            usize::MAX,
        )?;
        if let [(old_end, listed)] = &old[..] {
            let listed: Listed = decode(listed)?;
            if old_end[..] == *end
                && listed.start == start
                && is_sound_page(parts, listed.page, &bytes)?
            {
                return Ok(());
            }
        }
        let uses = if self.number == 0 {
            Uses::new()
        } else {
            pages_in(rows)?
        };
        let mut writer = PageWriter::new(parts.chunks, parts.hash);
        let page = writer.page(&bytes, Kind::Page, uses)?;
        let above = unfinished().at(self.number + 1);
        parts.meta.write(|txn| {
            for (old_end, listed) in &old {
                txn.put(&above.with(old_end), &());
                txn.delete(&self.list().with(old_end));
                txn.adjust_refcount(Referrer::Tree, decode::<Listed>(listed)?.page, -1)?;
            }
            if has_a_rest {
                txn.put(&unfinished().at(self.number).with(end), &());
            }
            txn.put(&above.with(end), &());
            txn.put(
                &self.list().with(end),
                &Listed {
                    start: start.to_vec(),
                    page,
                },
            );
            txn.adjust_refcount(Referrer::Tree, page, 1)
        })
    }
}

/// Whether the page has these bytes, and is sound on the disk.
fn is_sound_page(parts: BackupParts, page: ChunkId, bytes: &[u8]) -> Result<bool> {
    let has_them = parts
        .reader
        .descriptor(page)?
        .is_some_and(|stored| stored.fingerprint == parts.hash.of(bytes));
    Ok(has_them && parts.reader.check_data(page).is_ok())
}

/// The first key after this one.
pub(super) fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

pub(super) fn size_of_row((key, value): &RawRow) -> usize {
    key.len() + value.len()
}

/// How many of these rows the first page takes when they are split.
pub(super) fn rows_for_a_page(rows: &[RawRow]) -> usize {
    let mut taken = 0;
    let fitting = rows.iter().take_while(|row| {
        let fits = taken < PAGE;
        taken += size_of_row(row);
        fits
    });
    fitting.count()
}

fn size_of(rows: &[RawRow]) -> usize {
    rows.iter().map(size_of_row).sum()
}

pub(super) fn pages_in(list: &[RawRow]) -> Result<Uses> {
    list.iter()
        .map(|(_, listed)| Ok(decode::<Listed>(listed)?.page))
        .collect()
}

/// The rows of `family` from `start` to before `end`, stopping once they hold `enough` bytes.
fn rows_between<V>(
    from: &dyn Rows,
    family: &Key<V>,
    start: &[u8],
    end: &[u8],
    enough: usize,
) -> Result<Vec<RawRow>> {
    let mut rows = Vec::new();
    let mut size = 0;
    from.scan_raw(
        family.with(start).raw()..family.with(end).raw(),
        &mut |key, value| {
            let row = (
                key[family.raw().len()..].to_vec().into(),
                value.to_vec().into(),
            );
            size += size_of_row(&row);
            rows.push(row);
            Ok(size < enough)
        },
    )?;
    Ok(rows)
}
