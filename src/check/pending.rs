//! Checks the changes of counts that wait to be merged into their descriptors.

use super::checker::Checker;
use crate::base::ChunkId;
use crate::meta::{ALL, RowsExt};
use crate::store::Result;
use crate::store::counts::{pending_counts, pending_total};
use crate::store::descriptor::descriptors;

pub fn check(checker: &mut Checker) -> Result<()> {
    let rows = checker.rows.clone();
    let mut total = 0;
    rows.scan(&pending_counts(), ALL, |id, pending| {
        let stored = rows.get(&descriptors().at(id))?;
        let exact = stored.clone().and_then(|mut exact| {
            pending.apply(ChunkId(id), &mut exact).ok()?;
            Some(exact)
        });
        let what = match (&stored, &exact) {
            (Some(stored), Some(exact)) if stored.class() == exact.class() => {
                total += 1;
                return Ok(true);
            }
            (Some(_), _) => format!("chunk {id} has a pending count that does not fit it"),
            (None, _) => format!("chunk {id} has a pending count and no descriptor"),
        };
        total += u64::from(!checker.mends());
        checker.fault(what, |txn| {
            txn.delete(&pending_counts().at(id));
            if let Some(exact) = &exact {
                txn.put(&descriptors().at(id), exact);
            }
            Ok(())
        })?;
        Ok(true)
    })?;
    let what = "the number of pending counts is wrong";
    checker.expect_total(what, &pending_total(), total)
}
