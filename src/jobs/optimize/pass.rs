//! One pass of the optimizer over the packs that it has not been through.
//!
//! It empties each into the stream of optimized records, which leaves the pack for `Repack` to remove.
//! So it reads in order, needs little free space, and after a restart finds only the rest still live.

use super::reverse::reverse_if_it_pays;
use super::rewrite::Rewrite;
use crate::base::parallel::Workers;
use crate::base::{ChunkId, Error, Result};
use crate::disk::is_bad_sector;
use crate::ingest::reencode::Recipe;
use crate::meta::{ALL, Rows, RowsExt};
use crate::pack::group::SMALL_GROUP;
use crate::pack::optimized::{self, Mark, Optimization, optimization, randomly_read_packs};
use crate::pack::record::Head;
use crate::pack::{Found, PackId, Scan, catalog};
use crate::store::Store;
use crate::store::descriptor::{Descriptor, described_in};

/// The most packs that one step passes over.
const SKIPPED: usize = 1024;
/// Small packs share their groups until they add up to this.
const FLUSH_AFTER: u64 = 4 << 20;

/// What one step has done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It has been through this many stored bytes.
    Did(u64),
    /// The next pack does not fit until those before it have been removed.
    NeedsSpace,
    Done,
}

/// A pass, and how far it is.
pub struct Pass {
    recipe: Recipe,
    epoch: u64,
    /// The packs that are still to be looked at.
    next: PackId,
    end: PackId,
    current: Option<Reading>,
    /// The packs that have been read, and whose last chunks wait in `rewrite`.
    finished: Vec<PackId>,
    finished_bytes: u64,
    rewrite: Option<Rewrite>,
}

struct Reading {
    pack: PackId,
    scan: Scan,
    has_data: bool,
    /// Whether it may hold groups that are optimized, as after a rebuild, which loses the marks.
    lacks_a_mark: bool,
    /// Whether it has shown such a group. The optimizer has then written its small ones too.
    is_optimized: bool,
}

impl Pass {
    /// For the packs before `end`. Those that still take records are closed.
    pub fn begin(store: &Store, level: Option<i32>, end: PackId) -> Result<Pass> {
        let settings = store.settings();
        let recipe = Recipe::new(settings, level);
        let old = store.meta.read().get(&optimization())?.unwrap_or_default();
        let mut new = Optimization {
            level: recipe.level,
            ..old
        };
        if old.settings != Some((settings.compression, settings.delta)) {
            new = Optimization {
                epoch: old.epoch + 1,
                settings: Some((settings.compression, settings.delta)),
                level: recipe.level,
                ..Optimization::default()
            };
        } else if recipe.level > old.level {
            new.next_pack = PackId(0);
        }
        if new != old {
            store.meta.write(|txn| {
                txn.update(&optimization(), |state| {
                    let bytes = if state.epoch == new.epoch {
                        state.bytes
                    } else {
                        0
                    };
                    *state = Optimization { bytes, ..new };
                })
            })?;
        }
        if new.next_pack < end {
            store.journal.close_packs(|pack| pack < end);
            store.journal.commit()?;
        }
        Ok(Pass {
            recipe,
            epoch: new.epoch,
            next: new.next_pack,
            end,
            current: None,
            finished: Vec::new(),
            finished_bytes: 0,
            rewrite: None,
        })
    }

    /// False once another pass has begun for other settings or another level.
    pub fn is_current(&self, store: &Store) -> Result<bool> {
        let state = store.meta.read().get(&optimization())?.unwrap_or_default();
        let settings = store.settings();
        Ok(
            (state.epoch, state.level) == (self.epoch, self.recipe.level)
                && state.settings == Some((settings.compression, settings.delta)),
        )
    }

    pub fn step(&mut self, store: &Store, workers: Workers) -> Result<Outcome> {
        let Some(mut reading) = self.current.take() else {
            return self.start_next_pack(store, workers);
        };
        let rewrite = self.rewrite.as_mut().ok_or(Error::Bug)?;
        let wanted = rewrite.recipe.group_size() * workers.threads.max(1);
        let (chunks, bytes) = reading.read(store, rewrite.recipe, wanted)?;
        rewrite.add(store, workers, &chunks)?;
        let ids: Vec<ChunkId> = chunks.iter().map(|(id, _)| *id).collect();
        reverse_if_it_pays(store, workers, rewrite, &ids)?;
        self.finished_bytes += bytes;
        if !reading.scan.is_at_end() {
            self.current = Some(reading);
            return Ok(Outcome::Did(bytes));
        }
        self.next = self.next.max(reading.pack.next());
        self.finished
            .extend(reading.has_data.then_some(reading.pack));
        if self.finished_bytes >= FLUSH_AFTER || reading.pack.next() < self.next {
            self.flush(store, workers)?;
        }
        Ok(Outcome::Did(bytes))
    }

    /// Writes all that waits, and notes how far the pass is.
    pub fn flush(&mut self, store: &Store, workers: Workers) -> Result<()> {
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.flush(store, workers)?;
        }
        let mark = self.rewrite.as_ref().map(|rewrite| rewrite.mark);
        store.meta.write(|txn| {
            // What is left in them does not get smaller.
            for &pack in &self.finished {
                if txn.get(&catalog::entries().at(pack.0))?.is_some() {
                    let live = catalog::live_in(txn, pack)?;
                    optimized::set_mark(txn, pack, live, mark)?;
                }
            }
            let state = txn.get(&optimization())?.unwrap_or_default();
            if state.next_pack < self.next {
                txn.put(
                    &optimization(),
                    &Optimization {
                        next_pack: self.next,
                        ..state
                    },
                );
            }
            Ok::<_, Error>(())
        })?;
        self.finished.clear();
        self.finished_bytes = 0;
        Ok(())
    }

    fn start_next_pack(&mut self, store: &Store, workers: Workers) -> Result<Outcome> {
        let Some(pack) = self.next_pack(store)? else {
            self.flush(store, workers)?;
            return Ok(if self.next < self.end {
                Outcome::Did(0)
            } else {
                Outcome::Done
            });
        };
        let rows = store.meta.read();
        let old = optimized::mark_of(&rows, pack)?;
        let is_listed = rows.get(&randomly_read_packs().at(pack.0))?.is_some();
        let mark = Mark {
            epoch: self.epoch,
            level: self.recipe.level.max(old.map_or(0, |old| old.level)),
            is_solid: !is_listed && old.is_none_or(|old| old.is_solid),
        };
        // Without compression, the chunks may take more than they do now.
        if !store
            .space
            .can_spare(catalog::live_in(&rows, pack)? + self.finished_bytes)?
            || (mark.level == 0 && store.space.require(0).is_err())
        {
            self.flush(store, workers)?;
            return Ok(Outcome::NeedsSpace);
        }
        if self
            .rewrite
            .as_ref()
            .is_none_or(|rewrite| rewrite.mark != mark)
        {
            self.flush(store, workers)?;
            let recipe = Recipe {
                level: mark.level,
                is_solid: mark.is_solid,
                ..self.recipe
            };
            self.rewrite = Some(Rewrite::new(recipe, mark));
        }
        let lacks_a_mark = self.epoch == 1 && old.is_none();
        match store.packs.scan(pack.start()) {
            Ok(scan) => {
                self.current = Some(Reading {
                    pack,
                    scan,
                    has_data: false,
                    lacks_a_mark,
                    is_optimized: false,
                })
            }
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                self.next = self.next.max(pack.next())
            }
            Err(error) => return Err(error.into()),
        }
        if is_listed {
            store.meta.write(|txn| {
                txn.delete(&randomly_read_packs().at(pack.0));
                Ok::<_, Error>(())
            })?;
        }
        Ok(Outcome::Did(0))
    }

    /// First those behind the cursor that have been read at random since. `None` if there is none
    /// among the next few.
    fn next_pack(&mut self, store: &Store) -> Result<Option<PackId>> {
        let rows = store.meta.read();
        if let [pack] = rows.first_numbers(&randomly_read_packs(), ALL.start..self.next.0, 1)?[..] {
            return Ok(Some(PackId(pack)));
        }
        let entries = rows.first(&catalog::entries(), self.next.0..self.end.0, SKIPPED)?;
        for &(pack, entry) in &entries {
            let pack = PackId(pack);
            self.next = pack;
            if !self.is_done_with(&rows, pack)? {
                if !entry.is_open {
                    return Ok(Some(pack));
                }
                self.end = pack;
                return Ok(None);
            }
            self.next = pack.next();
        }
        if entries.len() < SKIPPED {
            self.next = self.next.max(self.end);
        }
        Ok(None)
    }

    fn is_done_with(&self, rows: &dyn Rows, pack: PackId) -> Result<bool> {
        let is_open = rows.get(&catalog::open_packs().at(pack.0))?.is_some();
        Ok(
            optimized::mark_of(rows, pack)?.is_some_and(|mark| mark.level >= self.recipe.level)
                || (!is_open && catalog::live_in(rows, pack)? == 0),
        )
    }
}

impl Reading {
    /// The next chunks that files use, until they have `wanted` bytes, and what they take now.
    fn read(
        &mut self,
        store: &Store,
        recipe: Recipe,
        wanted: usize,
    ) -> Result<(Vec<(ChunkId, Descriptor)>, u64)> {
        let mut chunks = Vec::new();
        let mut size = 0;
        let mut stored = 0;
        while size < wanted
            && let Some(found) = self.scan.next()
        {
            let (location, record) = match found {
                Ok(Found::Record(location, record)) => (location, record),
                Ok(Found::Gap(_)) => continue,
                Err(error) if is_bad_sector(&error) => continue,
                Err(error) => return Err(error.into()),
            };
            let mut live = described_in(&store.meta.read(), &record.head, location)?;
            live.retain(|(_, chunk)| chunk.kind.is_data());
            self.has_data |= !live.is_empty();
            stored += live.iter().map(|(_, chunk)| chunk.stored()).sum::<u64>();
            size += location.len as usize;
            self.is_optimized |= self.lacks_a_mark && is_solid_already(&record.head, recipe);
            if !self.is_optimized {
                live.retain(|(_, chunk)| chunk.count > 0);
                size += live
                    .iter()
                    .map(|(_, chunk)| chunk.size as usize)
                    .sum::<usize>();
                chunks.append(&mut live);
            }
        }
        Ok((chunks, stored))
    }
}

fn is_solid_already(head: &Head, recipe: Recipe) -> bool {
    let Head::Group(group) = head else {
        return false;
    };
    recipe.is_solid && (1..=group.level).contains(&recipe.level) && group.size() > SMALL_GROUP
}
