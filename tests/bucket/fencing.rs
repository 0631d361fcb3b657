//! One writer at a time.

use std::fs;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::site::write_and_sync;
use crate::support::*;

const QUICK: [&str; 4] = ["--remote-timeout", "4", "--fsync", "bucket"];

#[test]
fn a_second_writer_is_refused_until_the_first_has_left_and_then_they_take_turns() {
    let first = Site::mounted(&["--remote-timeout", "12"]);
    let second = first.elsewhere();
    fs::write(first.path("a"), b"from the first").unwrap();
    assert!(second.mount_refused(&[]).contains("has a writer already"));
    assert!(!second.store.exists());
    first.unmount();

    second.mount(&[]);
    fs::rename(second.path("a"), second.path("b")).unwrap();
    second.unmount();
    first.mount(&[]);
    assert_holds(&first.path("b"), b"from the first");
    assert!(!first.path("a").exists());
    first.assert_clean();
}

#[test]
fn a_dead_writer_is_replaced_without_being_asked() {
    let (site, data) = (Site::new(), noise(1, 2_000_000));
    let mut mount = site.mount_in_foreground(&QUICK);
    write_and_sync(&site.path("file"), &data).unwrap();
    mount.kill().and_then(|()| mount.wait()).unwrap();
    fs::remove_dir_all(&site.store).unwrap();
    site.mount(&[]);
    assert_holds(&site.path("file"), &data);
    site.assert_clean();
}

#[test]
fn a_replaced_writer_neither_publishes_nor_deletes_and_its_changes_can_be_copied_out() {
    // Its lease is so long that it learns of its fate only by trying to publish.
    let old = Site::mounted(&[
        "--remote-timeout",
        "600",
        "--fsync",
        "bucket",
        "--grace",
        "0",
    ]);
    let [kept, late, newer] = [1, 2, 3].map(|seed| noise(seed, 3_000_000));
    write_and_sync(&old.path("kept"), &kept).unwrap();
    old.proxy.set(|it| {
        if it.is("PUT", "/packs/") {
            Fault::None
        } else {
            Fault::Answer(403, "AccessDenied")
        }
    });
    fs::write(old.path("late"), &late).unwrap();
    fs::remove_file(old.path("kept")).unwrap();
    old.refused(&["gc", "mnt"], 1);

    let new = old.elsewhere();
    new.mount(&["--take-over", "--fsync", "bucket"]);
    write_and_sync(&new.path("newer"), &newer).unwrap();
    write_and_sync(&new.path("newest"), b"").unwrap();
    let before = new.objects("");
    old.proxy.heal();
    eventually("it knows", || {
        !old.run(&["gc", "mnt"]).status.success() && old.report()["role"] == "replaced"
    });
    assert!(fs::write(old.path("more"), b"").is_err());
    assert!(
        old.refused(&["unmount", "mnt"], 1)
            .contains("another writer has taken")
    );
    assert!(old.mount_refused(&["--take-over"]).contains("--read-only"));
    let after = new.objects("");
    assert!(
        before.keys().all(|name| after.contains_key(name)),
        "{before:?} became {after:?}"
    );

    old.mount(&["--read-only"]);
    assert_holds(&old.path("late"), &late);
    new.remount(&[]);
    assert_holds(&new.path("kept"), &kept);
    assert_holds(&new.path("newer"), &newer);
    assert!(!new.path("late").exists());
    new.assert_clean();
}

#[test]
fn a_directory_from_a_backup_does_not_undo_what_was_published_since() {
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&QUICK);
    write_and_sync(&site.path("early"), b"1").unwrap();
    succeed(
        Command::new("cp")
            .arg("-a")
            .args([&site.store, &site.outside("backup")]),
    );
    fs::rename(site.path("early"), site.path("late")).unwrap();
    fs::File::open(&site.mountpoint)
        .unwrap()
        .sync_all()
        .unwrap();
    mount.kill().and_then(|()| mount.wait()).unwrap();
    assert!(site.refused(&["gc", "backup"], 1).contains("old copy"));
    site.mount(&[]);
    site.remount(&[]);
    assert_holds(&site.path("late"), b"1");
}

#[test]
fn what_a_dead_writer_uploaded_gets_its_grace_and_can_be_copied_out_of_its_cache_after_that() {
    let (old, late) = (Site::new(), noise(1, 7_000_000));
    let mut mount = old.mount_in_foreground(&["--cache-size", "32M", "--fsync", "local"]);
    old.await_publishing();
    // Time for the published state to grow older than the grace below.
    let published = Instant::now();
    old.proxy.refuse("PUT", "/rows/");
    write_and_sync(&old.path("late"), &late).unwrap();
    old.refused(&["gc", "mnt"], 1);
    mount.kill().and_then(|()| mount.wait()).unwrap();
    old.proxy.heal();
    thread::sleep(Duration::from_secs(7).saturating_sub(published.elapsed()));

    let (new, taken_over) = (old.elsewhere(), Instant::now());
    new.mount(&["--take-over", "--grace", "5"]);
    new.unmount();
    eventually("the grace is over", || {
        new.ok(&["gc", "store"]);
        new.bucket_usage() < 1_000_000
    });
    assert!(taken_over.elapsed() > Duration::from_secs(5));
    old.mount(&["--read-only"]);
    assert_holds(&old.path("late"), &late);
}

/// The successor gives the ids of the dead writer's unpublished chunks to chunks of its own.
#[test]
fn a_repair_does_not_take_a_dead_writers_unpublished_packs_for_its_own() {
    let dead = Site::new();
    let mut mount = dead.mount_in_foreground(&["--chunker", "fixed", "--fsync", "local"]);
    fs::write(dead.path("published"), b"published").unwrap();
    dead.ok(&["gc", "mnt"]);
    dead.proxy.refuse("PUT", "/rows/");
    fs::write(dead.path("abandoned"), noise(1, 3 << 20)).unwrap();
    dead.ok(&["snapshot", "create", "mnt", "abandoned"]);
    dead.refused(&["gc", "mnt"], 1);
    mount.kill().and_then(|()| mount.wait()).unwrap();
    assert!(dead.bucket_usage() > 3 << 20);

    let successor = dead.elsewhere();
    let data = noise(2, 1 << 20);
    successor.proxy.refuse("PUT", "/rows/");
    let mut mount =
        successor.mount_in_foreground(&["--take-over", "--grace", "0", "--fsync", "local"]);
    write_and_sync(&successor.path("own"), &data).unwrap();
    successor.ok(&["snapshot", "create", "mnt", "own"]);
    mount.kill().and_then(|()| mount.wait()).unwrap();
    successor.proxy.heal();
    fs::remove_file(successor.store.join("meta.redb")).unwrap();
    assert_eq!(
        successor.json(&["fsck", "--repair", "--data", "store"]).0,
        1
    );

    successor.mount(&[]);
    assert_holds(&successor.path("published"), b"published");
    assert_holds(&successor.path("own"), &data);
    assert!(!successor.path("abandoned").exists());
    successor.assert_clean();
    successor.ok(&["gc", "mnt"]);
    assert!(
        successor.bucket_usage() < 3 << 19,
        "{:?}",
        successor.objects("")
    );
}

#[test]
fn a_server_that_ignores_either_condition_is_refused() {
    if crate::bucket::server::server().checks_signatures() {
        return note_not_run("a proxy cannot take signed headers out");
    }
    for ignored in ["if-match", "if-none-match"] {
        let site = Site::new();
        site.proxy.set(move |request| {
            request.headers.retain(|(name, _)| name != ignored);
            Fault::None
        });
        assert!(
            site.mount_refused(&[]).contains("conditional writes"),
            "{ignored}"
        );
        assert_eq!(site.objects("").len(), 1, "more than the probe was written");
    }
}
