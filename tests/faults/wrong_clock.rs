//! Times that were stored while the clock was far ahead hold up no work.

use dedupfs::base::progress::NoProgress;
use dedupfs::fs::Time;
use dedupfs::fs::extents::upkeep::{fragmented_segments, mark_fragmented};
use dedupfs::fs::snapshot::partial::begun;
use dedupfs::meta::{ALL, RowsExt};
use dedupfs::store::job::{Effort, Kind};
use dedupfs::store::{self, Class};

use crate::faults::simulated::*;
use crate::support::*;

const TEN_YEARS: i64 = 3650 * 86_400;

#[test]
fn a_scrub_in_the_future_is_reported_and_done_again() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    site.ok_at("+10y", &["fsck", "--repair", "--data", "store"]);
    let (code, health) = site.json(&["health", "store"]);
    assert!(code == 3 && health["last_scrub"].is_null(), "{health}");
    assert!(health["problems"].to_string().contains("check the clock"));
    site.mount(&[]);
    eventually("it has scrubbed", || site.stats()["last_scrub"].is_u64());
    assert_eq!(site.json(&["health", "store"]).0, 0);
}

#[test]
fn a_snapshot_in_the_future_does_not_hide_that_backups_have_stopped() {
    let site = Site::new();
    site.ok(&["init", "store"]);
    site.ok_at("-2d", &["snapshot", "create", "store", "last"]);
    let last = site.stat("last_snapshot");
    site.ok_at("+10y", &["snapshot", "create", "store", "misdated"]);
    assert_eq!(site.stat("last_snapshot"), last);
}

#[test]
fn a_patched_file_and_a_broken_transfer_do_not_wait_for_the_future() {
    let fs = filled().0.mount().unwrap();
    let ino = fs.tree().resolve("text".as_ref()).unwrap();
    let (store, now) = (fs.store(), Time::now().seconds);
    let misdated = store.change(Class::Freeing, |txn| {
        mark_fragmented(txn, ino, 0, now + TEN_YEARS);
        txn.put(&begun().at(1), &(now + TEN_YEARS));
        Ok::<_, store::Error>(())
    });
    misdated.unwrap();
    let jobs = [Kind::Rechunk, Kind::Release];
    store.run(&jobs, Effort::Routine, &NoProgress).unwrap();
    let rows = store.rows();
    let segment = fragmented_segments().at(ino.0).at(0);
    assert_eq!(rows.get(&segment).unwrap(), None);
    // The transfer may still be resumed, for as long as one that broke just now.
    let transfers = rows.first(&begun(), ALL, usize::MAX).unwrap();
    assert!((now..=Time::now().seconds).contains(&transfers[0].1));
}
