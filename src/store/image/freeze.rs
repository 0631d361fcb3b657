//! Brings the newest tree image up to date, writing only the pages that changed.

use super::{Listed, RawRow as Row, Root, Stale, listed_pages, metadata_backup};
use crate::base::ChunkId;
use crate::meta::{Key, ReadView, Rows, RowsExt, Table, decode, encode};
use crate::store::descriptor::next_id;
use crate::store::{Kind, Quiesce, Reclaimer, Result, Store, Uses, now};

/// A page of twice this size is split, and one under a quarter of it joins the next.
const PAGE: usize = 12 << 10;

impl Reclaimer<'_> {
    /// Has the next refresh look at every page, and replace those that are damaged.
    pub fn distrust_metadata_backup(&self) {
        self.store.log.lock().stale = Stale::all();
    }

    /// Commits, and makes the second copy one of that commit, whose rows it returns. The next
    /// commit makes the copy durable.
    pub fn refresh_metadata_backup(&mut self, above: &dyn Quiesce) -> Result<ReadView> {
        let store = self.store;
        let mut log = store.log.lock();
        store.commit_in(&mut log, store.routine_commit()?, above)?;
        let (moment, sequence) = (store.meta.committed(), log.sequence);
        if log.stale.is_empty() {
            return Ok(moment);
        }
        let stale = std::mem::take(&mut log.stale);
        log.is_copying = true;
        drop(log);
        let mut attempt = Attempt {
            store,
            has_succeeded: false,
        };
        store.freeze(&moment, sequence, &stale)?;
        attempt.has_succeeded = true;
        Ok(moment)
    }
}

/// After a failure the lists may be half changed, and only a look at every page sets them right.
struct Attempt<'a> {
    store: &'a Store,
    has_succeeded: bool,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let mut log = self.store.log.lock();
        log.is_copying = false;
        if !self.has_succeeded {
            log.stale = Stale::all();
        }
    }
}

impl Store {
    fn freeze(&self, moment: &ReadView, sequence: u64, stale: &Stale) -> Result<()> {
        let mut stale_branches = Level::new(self, 0, Some(moment)).refresh(stale)?;
        if stale.is_all() {
            stale_branches = Stale::all();
        }
        Level::new(self, 1, None).refresh(&stale_branches)?;

        let branches = rows_between(
            &*self.meta.read(),
            &listed_pages().at(1),
            &[],
            &[0xff; 3],
            usize::MAX,
        )?;
        let uses = pages_in(&branches)?;
        let time = now();
        let first_newer = moment.get(&next_id())?.unwrap_or_default();
        let mut pins = self.pins();
        let root = self.write_page(
            &encode(&Root {
                sequence,
                time,
                first_newer,
                branches,
            }),
            Kind::Root,
            uses,
            &mut pins,
        )?;
        self.meta.write(|txn| {
            txn.get(&metadata_backup())?
                .map_or(Ok(()), |old| txn.count(old, -1))?;
            txn.put(&metadata_backup(), &root);
            txn.count(root, 1)
        })
    }

    /// Whether the page has these bytes, and is sound on the disk.
    fn holds_page(&self, page: ChunkId, bytes: &[u8]) -> Result<bool> {
        Ok(self.descriptor(page)?.is_some_and(|stored| {
            stored.fingerprint == self.settings().hash.of(bytes) && self.check_data(page).is_ok()
        }))
    }
}

/// The pages of one level, and the rows that they copy.
struct Level<'a> {
    store: &'a Store,
    list: Key<Listed>,
    source: Key<Listed>,
    /// Leaves copy the tree as of a moment. Branches copy the list of leaves as it is now.
    moment: Option<&'a ReadView>,
    /// Past every key of the source.
    end: Vec<u8>,
    changed: Stale,
}

impl<'a> Level<'a> {
    fn new(store: &'a Store, level: u64, moment: Option<&'a ReadView>) -> Level<'a> {
        let source = level
            .checked_sub(1)
            .map_or(Key::new(Table::Tree), |below| listed_pages().at(below));
        let end = vec![0xff; level as usize + 1];
        Level {
            store,
            list: listed_pages().at(level),
            source,
            moment,
            end,
            changed: Stale::default(),
        }
    }

    /// Returns the keys of this level's list that changed.
    fn refresh(mut self, stale: &Stale) -> Result<Stale> {
        let mut done = Vec::new();
        for (first, last) in stale.ranges() {
            while done[..] <= *last && done < self.end {
                let (end, listed) = self.page_with(first.max(&done))?;
                let start = listed
                    .filter(|_| !stale.is_all())
                    .map_or(done, |listed| listed.start);
                done = self.rewrite(start, end)?;
            }
        }
        Ok(self.changed)
    }

    /// The page whose range holds `key`, and the end of that range.
    fn page_with(&self, key: &[u8]) -> Result<(Vec<u8>, Option<Listed>)> {
        let after = [key, &[0]].concat();
        match rows_between(&*self.store.meta.read(), &self.list, &after, &[0xff; 3], 1)?.pop() {
            Some((end, listed)) => Ok((end.into_vec(), Some(decode(&listed)?))),
            None => Ok((self.end.clone(), None)),
        }
    }

    /// Writes the rows from `start` to `end` as pages, and says where the last one ends.
    fn rewrite(&mut self, mut start: Vec<u8>, mut end: Vec<u8>) -> Result<Vec<u8>> {
        loop {
            let mut rows = match self.moment {
                Some(moment) => rows_between(moment, &self.source, &start, &end, 2 * PAGE)?,
                None => rows_between(
                    &*self.store.meta.read(),
                    &self.source,
                    &start,
                    &end,
                    2 * PAGE,
                )?,
            };
            let size: usize = rows.iter().map(size_of_row).sum();
            if size >= 2 * PAGE {
                let mut taken = 0;
                rows.retain(|row| {
                    taken += size_of_row(row);
                    taken - size_of_row(row) < PAGE
                });
                let after_last = rows
                    .last()
                    .map_or(end.clone(), |(key, _)| [key, &[0][..]].concat());
                self.put(&start, &after_last, &rows)?;
                if after_last == end {
                    return Ok(end);
                }
                start = after_last;
            } else if size < PAGE / 4 && end < self.end {
                end = self.page_with(&end)?.0;
            } else {
                self.put(&start, &end, &rows)?;
                return Ok(end);
            }
        }
    }

    /// Lists a page for the range, in place of all that end inside it.
    fn put(&mut self, start: &[u8], end: &[u8], rows: &[Row]) -> Result<()> {
        let (store, bytes) = (self.store, encode(&rows));
        let [after_start, after_end] = [start, end].map(|key| [key, &[0]].concat());
        let old = rows_between(
            &*store.meta.read(),
            &self.list,
            &after_start,
            &after_end,
            usize::MAX,
        )?;
        if let [(old_end, listed)] = &old[..] {
            let listed: Listed = decode(listed)?;
            if old_end[..] == *end
                && listed.start == start
                && store.holds_page(listed.page, &bytes)?
            {
                return Ok(());
            }
        }
        let uses = if self.moment.is_some() {
            Uses::new()
        } else {
            pages_in(rows)?
        };
        let mut pins = store.pins();
        let page = store.write_page(&bytes, Kind::Page, uses, &mut pins)?;
        store.meta.write(|txn| {
            for (old_end, listed) in &old {
                self.changed.add(old_end);
                txn.delete(&self.list.with(old_end));
                txn.count(decode::<Listed>(listed)?.page, -1)?;
            }
            self.changed.add(end);
            txn.put(
                &self.list.with(end),
                &Listed {
                    start: start.to_vec(),
                    page,
                },
            );
            txn.count(page, 1)
        })
    }
}

fn size_of_row((key, value): &Row) -> usize {
    key.len() + value.len()
}

fn pages_in(list: &[Row]) -> Result<Uses> {
    list.iter()
        .map(|(_, listed)| Ok(decode::<Listed>(listed)?.page))
        .collect()
}

/// The rows of `family` from `start` to before `end`, stopping once they hold `enough` bytes.
fn rows_between(
    from: &dyn Rows,
    family: &Key<Listed>,
    start: &[u8],
    end: &[u8],
    enough: usize,
) -> Result<Vec<Row>> {
    let (mut rows, mut size) = (Vec::new(), 0);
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
