//! Checks the counts of the segments that clones share.

use super::checker::Checker;
use crate::fs::Ino;
use crate::fs::extents::{Segment, segments_of, shared_counts};
use crate::fs::inode::Part;
use crate::meta::{ALL, RowsExt, decode};
use crate::store::Result;

pub fn check(checker: &mut Checker) -> Result<()> {
    let rows = checker.rows.clone();
    let segments = segments_of(Ino::COMMON);
    let mut uses = checker.sorter();
    if !rows.first_numbers(&segments, ALL, 1)?.is_empty() {
        let stage = "counting shared segments";
        checker.scan_tree(stage, Part::Extents, |_, row| match decode(row.value) {
            Ok(Segment::Shared(shared)) => uses.push(shared),
            _ => Ok(()),
        })?;
    }
    let mut uses = uses.sorted()?;
    rows.scan(&segments, ALL, |shared, _| {
        // The pass over the inodes has dealt with the users of segments that are missing.
        while uses.pop_if(|&used| used < shared)?.is_some() {}
        let users = uses.pop_all(&shared)?;
        if users == 0 {
            let what = format!("shared segment {shared} has no user");
            checker.wrong_row(what, &segments.at(shared), None)?;
        } else if rows.get(&shared_counts().at(shared))? != Some(users) {
            let what = format!("shared segment {shared} is miscounted");
            checker.wrong_row(what, &shared_counts().at(shared), Some(&users))?;
        }
        Ok(true)
    })?;
    rows.scan(&shared_counts(), ALL, |shared, _| {
        if rows.get(&segments.at(shared))?.is_none() {
            let what = format!("shared segment {shared} is counted and missing");
            checker.wrong_row(what, &shared_counts().at(shared), None)?;
        }
        Ok(true)
    })
}
