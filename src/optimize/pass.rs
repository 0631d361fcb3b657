//! One pass of the optimizer over the packs that it has not been through.
//!
//! It empties each into the stream of optimized records, which leaves the pack for `Repack` to remove.
//! So it reads in order, needs little free space, and after a restart finds only the rest still live.

use super::reverse::reverse_if_it_pays;
use super::rewrite::Rewrite;
use super::site::Site;
use crate::base::{ChunkId, Error, Result};
use crate::disk::if_present;
use crate::ingest::reencode::Recipe;
use crate::meta::{ALL, Rows, RowsExt};
use crate::pack::group::SMALL_GROUP;
use crate::pack::optimized::{self, Mark, Optimization, optimization, randomly_read_packs};
use crate::pack::record::Head;
use crate::pack::{PackId, Scan, catalog};
use crate::store::chunks::Evacuation;
use crate::store::descriptor::{Descriptor, described_in};
use crate::store::{Class, Permit, Store};

/// The most packs that one step passes over.
const SKIPPED: usize = 1024;
/// Small packs share their groups until they add up to this.
const FLUSH_AFTER: u64 = 4 << 20;

/// A pass, and how far it is.
pub struct Pass {
    recipe: Recipe,
    epoch: u64,
    /// The packs that are still to be looked at.
    next: PackId,
    end: PackId,
    current: Option<Reading>,
    /// The packs that have been read, and whose last chunks wait in `rewrite`.
    finished: Vec<Finished>,
    finished_bytes: u64,
    rewrite: Option<Rewrite>,
}

/// A pack that holds data, and has been read.
struct Finished {
    pack: PackId,
    /// Its live bytes before that, for which the permit has set space aside.
    was_live: u64,
    history: History,
    _permit: Permit,
}

struct Reading {
    pack: PackId,
    scan: Scan,
    was_live: u64,
    permit: Permit,
    has_data: bool,
    history: History,
}

/// What is known of whether the optimizer has written a pack.
#[derive(Clone, Copy, PartialEq, Eq)]
enum History {
    /// Its mark, or the lack of one, is to be believed.
    AsMarked,
    /// It has no mark, as after a rebuild, which loses them.
    Unknown,
    /// It has shown a solid group. The optimizer has then written its small ones too.
    Optimized,
}

impl Pass {
    /// For the packs before `end`. Those that still take records are closed.
    pub fn begin(store: &Store, level: Option<i32>, end: PackId, class: Class) -> Result<Pass> {
        let settings = store.settings();
        let recipe = Recipe::new(settings, level);
        let old = store.rows().get(&optimization())?.unwrap_or_default();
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
            store.change(class, |txn| {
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
            store.close_packs_before(end)?;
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
        let state = store.rows().get(&optimization())?.unwrap_or_default();
        let settings = store.settings();
        Ok(
            (state.epoch, state.level) == (self.epoch, self.recipe.level)
                && state.settings == Some((settings.compression, settings.delta)),
        )
    }

    pub fn level(&self) -> i32 {
        (self.rewrite.as_ref()).map_or(self.recipe.level, |rewrite| rewrite.recipe.level)
    }

    /// Returns how many stored bytes it has been through, or `None` at the end of the pass.
    pub fn step(&mut self, site: &Site) -> Result<Option<u64>> {
        let Some(mut reading) = self.current.take() else {
            return Ok(self.start_next_pack(site)?.then_some(0));
        };
        site.store.renew(&reading.permit)?;
        let rewrite = self.rewrite.as_mut().ok_or(Error::Bug)?;
        let wanted = rewrite.recipe.group_size() * site.workers.count();
        let (chunks, bytes) = reading.read(site.store, rewrite.recipe, wanted)?;
        rewrite.add(site, &chunks)?;
        reverse_if_it_pays(site, rewrite, &chunks)?;
        self.finished_bytes += bytes;
        if !reading.scan.is_at_end() {
            self.current = Some(reading);
            return Ok(Some(bytes));
        }
        self.next = self.next.max(reading.pack.next());
        self.finished.extend(reading.has_data.then_some(Finished {
            pack: reading.pack,
            was_live: reading.was_live,
            history: reading.history,
            _permit: reading.permit,
        }));
        if self.finished_bytes >= FLUSH_AFTER || reading.pack.next() < self.next {
            self.flush(site)?;
        }
        Ok(Some(bytes))
    }

    /// Writes all that waits, and notes how far the pass is.
    pub fn flush(&mut self, site: &Site) -> Result<()> {
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.flush(site)?;
        }
        let mark = self.rewrite.as_ref().map(|rewrite| rewrite.mark);
        site.store.write(&site.permit, |txn| {
            // What is left in them does not get smaller.
            for &Finished { pack, .. } in &self.finished {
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
        self.finished_bytes = 0;
        (self.finished.drain(..)).try_for_each(|finished| finished.take_the_rest_along(site))
    }

    /// False at the end of the pass.
    fn start_next_pack(&mut self, site: &Site) -> Result<bool> {
        let store = site.store;
        let Some(pack) = self.next_pack(store)? else {
            self.flush(site)?;
            return Ok(self.next < self.end);
        };
        let rows = store.rows();
        let old = optimized::mark_of(&rows, pack)?;
        let is_listed = rows.get(&randomly_read_packs().at(pack.0))?.is_some();
        let mark = Mark {
            epoch: self.epoch,
            level: self.recipe.level.max(old.map_or(0, |old| old.level)),
            is_solid: !is_listed && old.is_none_or(|old| old.is_solid),
        };
        let was_live = catalog::live_in(&rows, pack)?;
        drop(rows);
        // Without compression, the chunks may take more than they do now.
        let admit = || match mark.level {
            0 => store.admit(Class::Data, was_live),
            _ => site.admit(was_live),
        };
        let permit = match admit() {
            // The packs before it can go once what waits has been written.
            Err(Error::NoSpace) => self.flush(site).and_then(|()| admit()),
            permit => permit,
        }?;
        if self
            .rewrite
            .as_ref()
            .is_none_or(|rewrite| rewrite.mark != mark)
        {
            self.flush(site)?;
            let recipe = Recipe {
                level: mark.level,
                is_solid: mark.is_solid,
                ..self.recipe
            };
            self.rewrite = Some(Rewrite::new(recipe, mark));
        }
        let history = match (self.epoch, old) {
            (1, None) => History::Unknown,
            _ => History::AsMarked,
        };
        self.current = if_present(store.packs().scan(pack.start()))?.map(|scan| Reading {
            pack,
            scan,
            was_live,
            permit,
            has_data: false,
            history,
        });
        if self.current.is_none() {
            self.next = self.next.max(pack.next());
        }
        if is_listed {
            store.write(&site.permit, |txn| {
                txn.delete(&randomly_read_packs().at(pack.0));
                Ok::<_, Error>(())
            })?;
        }
        Ok(true)
    }

    /// First those behind the cursor that have been read at random since. `None` if there is none
    /// among the next few.
    fn next_pack(&mut self, store: &Store) -> Result<Option<PackId>> {
        let rows = store.rows();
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

impl Finished {
    /// If some chunks have left the pack, the others follow as they are. Otherwise the pack would
    /// stay, and the store would keep the old records beside the new.
    fn take_the_rest_along(&self, site: &Site) -> Result<()> {
        let live = catalog::live_in(&site.store.rows(), self.pack)?;
        if (1..self.was_live).contains(&live)
            && self.history != History::Optimized
            && let Some(mut evacuation) = Evacuation::of(site.store.packs(), self.pack)?
        {
            while evacuation.step(&site.chunks().rewriter)?.is_some() {}
        }
        Ok(())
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
            && let Some((location, record)) = self.scan.next_sound()?
        {
            let mut live = described_in(&store.rows(), &record.head, location)?;
            live.retain(|(_, chunk)| chunk.kind.is_data());
            self.has_data |= !live.is_empty();
            stored += live.iter().map(|(_, chunk)| chunk.stored()).sum::<u64>();
            size += location.len as usize;
            if self.history == History::Unknown && is_solid_already(&record.head, recipe) {
                self.history = History::Optimized;
            }
            if self.history != History::Optimized {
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
