//! What the key behind a login may do in a store, and what it may learn.

use serde::{Deserialize, Serialize};

use super::{Snapshot, of_series, retention, series};
use crate::fs::error::{Refusal, Result};
use crate::fs::inode::Time;
use crate::meta::{Rows, encode};
use crate::store::descriptor::Digest;
use crate::store::{self, Store};

/// The limits that `serve` sets. By default there are none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    /// Whether the key can do nothing but `serve`. Its dates are then not believed.
    pub is_confined: bool,
    /// The only series that it knows of. With none, it knows of all snapshots.
    pub series: Vec<Vec<u8>>,
    pub is_write_only: bool,
}

impl Access {
    /// Whether the store may hold data that the key must not get at.
    pub fn is_partial(&self) -> bool {
        !self.series.is_empty() || self.is_write_only
    }

    /// For a snapshot's name. The refusal does not tell whether the snapshot exists.
    pub fn require(&self, name: &[u8]) -> Result<(), Refusal> {
        self.require_series(series::of(name).unwrap_or_default())
    }

    pub fn require_series(&self, series: &[u8]) -> Result<(), Refusal> {
        match self.series.is_empty() || self.series.iter().any(|own| own == series) {
            true => Ok(()),
            false => Err(Refusal::OtherSeries(self.series.clone())),
        }
    }

    pub fn require_reading(&self) -> Result<(), Refusal> {
        match self.is_write_only {
            true => Err(Refusal::WriteOnly),
            false => Ok(()),
        }
    }

    /// The name that was meant by `typed`, as [`series::resolve_name`] finds it.
    pub fn resolve_name(&self, store: &Store, typed: &[u8]) -> Result<Vec<u8>> {
        let name = series::resolve_name(store, typed)?;
        self.require(&name)?;
        Ok(name)
    }

    /// The snapshots of the series that were typed, or with none all that the key knows of.
    pub fn chosen(&self, rows: &dyn Rows, typed: &[Vec<u8>]) -> Result<Vec<(u64, Snapshot)>> {
        if self.series.is_empty() {
            return series::chosen(rows, typed);
        }
        let own = |typed: &Vec<u8>| {
            let own = series::spellings(typed).find(|it| self.series.contains(it));
            own.ok_or_else(|| Refusal::OtherSeries(self.series.clone()))
        };
        let mut wanted = typed.iter().map(own).collect::<Result<Vec<_>, _>>()?;
        let mut chosen = Vec::new();
        if wanted.is_empty() {
            wanted.clone_from(&self.series);
        }
        wanted.sort();
        wanted.dedup();
        for series in &wanted {
            chosen.extend(of_series(rows, Some(series))?);
        }
        chosen.sort_by_key(|(_, it)| it.time);
        Ok(chosen)
    }

    /// What a backup's names are hashed with. The store's own salt also marks its records, so a confined
    /// key does not get it.
    pub fn salt(&self, store: &Store) -> [u8; 16] {
        let derived = blake3::derive_key("dedupfs salt of confined keys", &store.salt());
        match self.is_confined {
            true => std::array::from_fn(|at| derived[at]),
            false => store.salt(),
        }
    }

    /// What the data of an unfinished transfer is kept under, so that no other key can take it up.
    pub fn transfer_of(&self, snapshot: Digest) -> Digest {
        match self.series.is_empty() {
            true => snapshot,
            false => Digest::of(b'@', &encode(&(&self.series, snapshot))),
        }
    }

    /// What retention is to take a snapshot's time for, which has come in a transfer that began at
    /// `arrived`. `None` if the key is believed.
    pub fn counts_as(
        &self,
        rows: &dyn Rows,
        snapshot: &Snapshot,
        arrived: Time,
    ) -> store::Result<Option<Time>> {
        if !self.is_confined {
            return Ok(None);
        }
        let members = of_series(rows, series::of(&snapshot.name))?;
        Ok(Some(retention::counts_as(snapshot, arrived, &members)))
    }
}
