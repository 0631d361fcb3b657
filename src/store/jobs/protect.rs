//! Gives the closed packs the parity that the store's settings ask for.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::base::parallel::Workers;
use crate::base::text;
use crate::disk::is_bad_sector;
use crate::meta::{ALL, RowsExt};
use crate::pack::PackId;
use crate::pack::catalog::{self, PackEntry};
use crate::pack::parity::rows::{self, ParityEntry, Policy, Protection, protection};
use crate::store::image::snapshot_rows;
use crate::store::job::{Effort, Job, Kind, Lane, Profile, Step};
use crate::store::{Class, Error, Result, Store};

/// A pack that fills slowly is closed after this long, so that it gets its parity.
const LONGEST_OPEN: Duration = Duration::from_secs(120);
/// The job makes no commit of its own more often than this, unless a pack is to be closed.
const COMMIT_EVERY: Duration = Duration::from_secs(5);
/// How many packs one step looks up, if none of them needs work.
const BATCH: usize = 256;
/// How many new packs one step protects. They are encoded side by side, and wait for the disk together.
const NEW_PACKS_A_STEP: usize = 8;
/// What encoding one pack takes.
const ENCODER_MEMORY: usize = 16 << 20;

/// The job for the packs that are new.
#[derive(Default)]
pub struct ProtectNew {
    /// When each open pack was first seen.
    open_since: HashMap<PackId, Instant>,
    pass: Pass,
    /// When a pass last began with a commit.
    committed_at: Option<Instant>,
}

/// The job for the packs that were there when the policy changed.
#[derive(Default)]
pub struct ProtectOld(Pass);

impl Job<Store> for ProtectNew {
    /// It follows a writer closely, so that the packs are still cached and little is left for the end.
    fn profile(&self) -> Profile {
        Profile {
            period: Duration::from_millis(200),
            lane: Lane::Parity,
            ..Profile::shared(Kind::ProtectNew, Class::Freeing, "writing parity")
        }
    }

    fn begin(&mut self, store: &Store, effort: Effort) -> Result<u64> {
        let state = follow_settings(store)?;
        self.pass = Pass::default();
        let is_due = effort > Effort::Routine
            || store.journal.has_packs_to_close()
            || self
                .committed_at
                .is_none_or(|at| at.elapsed() >= COMMIT_EVERY);
        if state.policy.percent > 0 && is_due {
            self.committed_at = Some(Instant::now());
            self.close_old_packs(store)?;
            self.pass = Pass::over(store, state.next_pack..PackId(ALL.end), state.policy)?;
        }
        Ok(0)
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        self.pass.step(store, NEW_PACKS_A_STEP, |state, next| {
            state.next_pack = next
        })
    }
}

impl ProtectNew {
    fn close_old_packs(&mut self, store: &Store) -> Result<()> {
        let open = catalog::list_open(&store.meta.read())?;
        self.open_since.retain(|pack, _| open.contains(pack));
        for pack in open {
            self.open_since.entry(pack).or_insert_with(Instant::now);
        }
        let is_old = |pack| {
            self.open_since
                .get(&pack)
                .is_some_and(|since| since.elapsed() >= LONGEST_OPEN)
        };
        store.journal.close_packs(is_old);
        Ok(())
    }
}

impl Job<Store> for ProtectOld {
    fn profile(&self) -> Profile {
        Profile::shared(
            Kind::ProtectOld,
            Class::Freeing,
            "writing parity for older packs",
        )
    }

    fn begin(&mut self, store: &Store, _: Effort) -> Result<u64> {
        let Protection {
            backlog, policy, ..
        } = follow_settings(store)?;
        self.0 = Pass::default();
        if !backlog.is_empty() {
            self.0 = Pass::over(store, backlog, policy)?;
        }
        Ok(self.0.packs.end.0.saturating_sub(self.0.packs.start.0))
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        self.0
            .step(store, 1, |state, next| state.backlog.start = next)
    }
}

/// Starts a new policy if the settings or the first snapshot call for one.
fn follow_settings(store: &Store) -> Result<Protection> {
    let rows = store.meta.read();
    let old = rows.get(&protection())?.unwrap_or_default();
    let percent = store.config.get().parity();
    let mirrors_pages = percent > 0
        && (old.policy.mirrors_pages
            || !rows
                .first_numbers(&snapshot_rows::<()>(), ALL, 1)?
                .is_empty());
    let policy = Policy {
        percent,
        mirrors_pages,
    };
    if policy == old.policy {
        return Ok(old);
    }
    store.meta.write(|txn| {
        let mut state = txn.get(&protection())?.unwrap_or_default();
        if state.policy.percent == 0 {
            state.next_pack = store.first_new_pack;
        }
        let all = txn.get(&catalog::totals())?.unwrap_or_default().next_pack;
        state.backlog = PackId(0)..if percent == 0 { all } else { state.next_pack };
        state.policy = policy;
        txn.put(&protection(), &state);
        Ok(state)
    })
}

/// One walk through some packs.
#[derive(Default)]
struct Pass {
    policy: Policy,
    /// Those still to come.
    packs: Range<PackId>,
    /// In order. The next pass comes back to the first of them.
    open: Vec<PackId>,
}

impl Pass {
    /// Only a durable commit says that a pack will never change again.
    fn over(store: &Store, packs: Range<PackId>, policy: Policy) -> Result<Pass> {
        let rows = match store.journal.commit_to_log(()) {
            Err(Error::NoSpace) => return Ok(Pass::default()),
            rows => rows?,
        };
        let end = rows.get(&catalog::totals())?.unwrap_or_default().next_pack;
        let mut open = catalog::list_open(&rows)?;
        open.retain(|pack| packs.contains(pack) && policy.percent > 0);
        Ok(Pass {
            policy,
            packs: packs.start..packs.end.min(end),
            open,
        })
    }

    /// Protects up to `most` packs. `note` is given the first that is not seen to yet.
    fn step(
        &mut self,
        store: &Store,
        most: usize,
        note: impl Fn(&mut Protection, PackId),
    ) -> Result<Step> {
        let start = self.packs.start;
        if self.packs.is_empty() || store.config.get().parity() != self.policy.percent {
            return Ok(Step::Done);
        }
        let unprotected = self.next_unprotected(store, most)?;
        match protect(store, &unprotected, self.policy) {
            Err(Error::NoSpace) => return Ok(Step::Done),
            result => result?,
        }
        let next = self
            .open
            .first()
            .map_or(self.packs.start, |&open| open.min(self.packs.start));
        store.meta.write(|txn| {
            let old = txn.get(&protection())?.unwrap_or_default();
            let mut new = old.clone();
            note(&mut new, next);
            if old.policy == self.policy && new != old {
                txn.put(&protection(), &new);
            }
            Ok(Step::Did(self.packs.start.0 - start.0))
        })
    }

    /// Goes on through the next few packs, until `most` of them need work.
    fn next_unprotected(&mut self, store: &Store, most: usize) -> Result<Vec<Unprotected>> {
        let rows = store.meta.read();
        let listed = rows.first(
            &catalog::entries(),
            self.packs.start.0..self.packs.end.0,
            BATCH,
        )?;
        if listed.is_empty() {
            self.packs.start = self.packs.end;
        }
        let mut found = Vec::new();
        for (number, PackEntry { size, .. }) in listed {
            let pack = PackId(number);
            self.packs.start = pack.next();
            let has = rows.get(&rows::entries().at(number))?;
            let is_right = match has {
                Some(has) => has.percent == self.policy.percent_for(has.is_of_pages),
                None => self.policy.percent > 0 && catalog::live_in(&rows, pack)? == 0,
            };
            if !is_right && !self.open.contains(&pack) {
                found.push(Unprotected {
                    pack,
                    size,
                    has_other_parity: has.is_some(),
                });
            }
            if found.len() == most {
                break;
            }
        }
        Ok(found)
    }
}

/// A closed pack whose parity is not what the policy asks for.
struct Unprotected {
    pack: PackId,
    size: u64,
    has_other_parity: bool,
}

fn protect(store: &Store, packs: &[Unprotected], policy: Policy) -> Result<()> {
    if packs.is_empty() {
        return Ok(());
    }
    let size: u64 = packs.iter().map(|it| it.size).sum();
    let _permit = match policy.percent {
        0 => None,
        _ => Some(store.set_aside(Class::Upkeep, (size / 4).min(store.largest_step()))?),
    };
    if packs.iter().any(|it| it.has_other_parity) {
        // No row may describe a file while it is replaced.
        store.meta.write(|txn| {
            packs
                .iter()
                .try_for_each(|it| rows::set_entry(txn, it.pack, None))
        })?;
        store.journal.commit()?;
    }
    let options = &store.options;
    let threads = options.affordable_threads(options.memory.write_buffers(), ENCODER_MEMORY);
    let workers = Workers::start(threads.min(packs.len()))?;
    let entries = workers.map(packs, |it| write_parity(store, it, policy))?;
    let written = entries.into_iter().zip(packs);
    let (written, entries): (Vec<_>, Vec<_>) = written
        .filter_map(|(entry, it)| Some((it.pack, entry?)))
        .unzip();
    store.healer.sync_parity(&written)?;
    store.meta.write(|txn| {
        // Under a newer policy, the other job may have replaced the files meanwhile.
        if txn.get(&protection())?.unwrap_or_default().policy != policy {
            return Ok(());
        }
        for (&pack, &entry) in written.iter().zip(&entries) {
            let is_listed = txn.get(&catalog::entries().at(pack.0))?.is_some();
            rows::set_entry(txn, pack, is_listed.then_some(entry))?;
        }
        Ok(())
    })
}

fn write_parity(
    store: &Store,
    &Unprotected { pack, size, .. }: &Unprotected,
    policy: Policy,
) -> Result<Option<ParityEntry>> {
    match store.healer.protect(pack, size, policy) {
        Err(error) if is_bad_sector(&error) || error.kind() == ErrorKind::UnexpectedEof => {
            tracing::error!(
                "{pack} gets no parity ({}); run `dedupfs fsck --data`",
                text::cause(&error)
            );
            Ok(None)
        }
        entry => Ok(entry?),
    }
}
