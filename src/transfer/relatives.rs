//! Finds the snapshots that an arriving one is likely to share pages with.
//!
//! Its *relatives* were taken in the same store, are in its series if it has one, and are nearest to it
//! in time. A transfer lists each series once, however many of its snapshots arrive.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::time::SystemTime;

use super::message::SnapshotHeader;
use crate::base::Result;
use crate::fs::Time;
use crate::fs::snapshot::{self, Snapshot, series, snapshots};
use crate::meta::{Rows, RowsExt};

const MOST: usize = 4;

/// A snapshot's salt, time and number.
type Member = ([u8; 16], Time, u64);

/// The destination's snapshots in the series that have come up. Under `None` are all.
#[derive(Default)]
pub(super) struct Relatives(HashMap<Option<Vec<u8>>, BTreeSet<Member>>);

fn member((number, snapshot): &(u64, Snapshot)) -> Member {
    (snapshot.salt, snapshot.time, *number)
}

impl Relatives {
    /// The nearest first, and of two that are as near the one that came later.
    pub fn of(
        &mut self,
        rows: &dyn Rows,
        name: &[u8],
        new: &SnapshotHeader,
    ) -> Result<Vec<Snapshot>> {
        let members = self.members(rows, name)?;
        let at = (new.salt, new.time, u64::MAX);
        let before = members.range(..at).rev().take(MOST);
        let around = before.chain(members.range(at..).take(MOST));
        let mut near: Vec<_> = around.filter(|(salt, ..)| *salt == new.salt).collect();
        near.sort_by_key(|&&(_, time, number)| {
            let since = SystemTime::from(new.time).duration_since(time.into());
            (since.unwrap_or_else(|until| until.duration()), !number)
        });
        // Some may have been deleted since they were listed.
        let find = |&(.., number): &Member| rows.get(&snapshots().at(number)).transpose();
        near.into_iter().filter_map(find).take(MOST).collect()
    }

    /// Notes a snapshot that has arrived.
    pub fn add(&mut self, rows: &dyn Rows, name: &[u8]) -> Result<()> {
        let arrived = snapshot::find(rows, name)?;
        self.members(rows, name)?.extend(arrived.iter().map(member));
        Ok(())
    }

    fn members(&mut self, rows: &dyn Rows, name: &[u8]) -> Result<&mut BTreeSet<Member>> {
        Ok(match self.0.entry(series::of(name).map(<[u8]>::to_vec)) {
            Entry::Occupied(listed) => listed.into_mut(),
            Entry::Vacant(unlisted) => {
                let all = match unlisted.key() {
                    Some(series) => snapshot::of_series(rows, Some(series))?,
                    None => snapshot::all(rows)?,
                };
                unlisted.insert(all.iter().map(member).collect())
            }
        })
    }
}
