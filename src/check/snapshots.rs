//! Checks that each snapshot holds its pages, and finds all that is held.

use super::Checker;
use crate::base::ChunkId;
use crate::base::text::printable_bytes;
use crate::fs::snapshot::partial::received;
use crate::fs::snapshot::references::{self, Referencer};
use crate::fs::snapshot::{self, last_number};
use crate::meta::{ALL, RowsExt, take_number};
use crate::store::descriptor::{Descriptor, descriptors};
use crate::store::{Error, Result};

impl Checker<'_> {
    pub(super) fn check_snapshots(&mut self) -> Result<()> {
        let rows = self.rows.clone();
        rows.scan(&descriptors(), ALL, |id, page| {
            self.check_page(ChunkId(id), page).map(|()| true)
        })?;
        for (number, snapshot) in snapshot::all(&rows)? {
            let name = printable_bytes(&snapshot.name);
            if rows.get(&last_number())?.is_none_or(|last| last < number) {
                let what = format!("the number of snapshot {name} is not noted as taken");
                self.wrong_row(what, &last_number(), Some(&number))?;
            }
            let root = rows.get(&descriptors().at(snapshot.root.0))?;
            if root.is_some_and(|root| root.digest.is_none()) {
                self.not_holding(format!("snapshot {name}"), snapshot.root)?;
            }
        }
        Ok(())
    }

    /// A page that cannot be read holds nothing, and holds again if it ever can be.
    fn check_page(&mut self, id: ChunkId, page: Descriptor) -> Result<()> {
        if page.kind.is_data() || (page.from_snapshots == 0 && page.digest.is_none()) {
            return Ok(());
        }
        match references::referenced_by(self.store, id, &page) {
            Err(Error::Chunk(_, why)) => {
                let what = format!("page {id} of a snapshot is lost: {why}");
                match page.digest {
                    Some(_) => self.wrong_row(
                        what,
                        &descriptors().at(id.0),
                        Some(&Descriptor {
                            digest: None,
                            ..page
                        }),
                    )?,
                    None => self.report.add_problem(what),
                }
                Ok(())
            }
            Ok(_) if page.digest.is_none() => {
                self.not_holding(format!("page {id} of a snapshot"), id)
            }
            held => held.map(drop),
        }
    }

    fn not_holding(&mut self, what: String, page: ChunkId) -> Result<()> {
        self.fault(format!("{what} does not hold its data"), |_| Ok(()))?;
        if self.mends {
            Referencer::new(self.store, self.progress)
                .skipping_damage()
                .reference(page)?;
        }
        Ok(())
    }

    /// Visits each reference from a snapshot, from one of its pages, or from a transfer.
    pub(super) fn visit_holds(&self, visit: &mut dyn FnMut(ChunkId)) -> Result<()> {
        snapshot::all(&self.rows)?
            .iter()
            .for_each(|(_, snapshot)| visit(snapshot.root));
        self.rows.scan_all(&received(), |mut key, _| {
            let id = take_number(&mut key).and_then(|_transfer| take_number(&mut key));
            visit(ChunkId(
                id.ok_or_else(|| Error::metadata("a key is malformed"))?,
            ));
            Ok(true)
        })?;
        self.rows.scan(&descriptors(), ALL, |id, page| {
            match page
                .digest
                .map(|_| references::referenced_by(self.store, ChunkId(id), &page))
            {
                None | Some(Err(Error::Chunk(..))) => {}
                Some(held) => held?.into_iter().for_each(&mut *visit),
            }
            Ok(true)
        })
    }
}
