//! What `fsync` has saved is in the bucket, and what that costs.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::site::write_and_sync;
use crate::support::*;

/// Mounts the directory as it remembers, and says whether `fsync` needs the bucket.
fn waits_for_the_bucket(site: &Site) -> bool {
    site.mount(&[]);
    site.proxy.refuse("PUT", "/rows/");
    let synced = write_and_sync(&site.path("file"), b"saved");
    site.proxy.heal();
    site.await_publishing();
    site.unmount();
    synced.is_err()
}

#[test]
fn fsync_waits_for_the_bucket_unless_someone_has_chosen_otherwise() {
    let site = Site::new();
    assert!(waits_for_the_bucket(&site));
    site.mount(&["--fsync", "local"]);
    site.unmount();
    assert!(!waits_for_the_bucket(&site));

    // As the releases wrote it for whoever gave no flag.
    let mut released = site.remembered();
    released.as_object_mut().unwrap().remove("fsync_is_local");
    released["fsync_waits"] = false.into();
    fs::write(site.store.join("bucket.json"), released.to_string()).unwrap();
    assert!(waits_for_the_bucket(&site));
}

#[test]
fn concurrent_fsyncs_share_their_publications_and_each_is_durable() {
    const WRITERS: u64 = 48;
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&["--fsync", "bucket"]);
    let publications = Arc::new(AtomicUsize::new(0));
    let (count, top) = (publications.clone(), site.mountpoint.clone());
    site.proxy.set(move |request| {
        if request.is("PUT", "/rows/") {
            // On a busy mount, each publication leaves something for the next.
            let _ = fs::create_dir(top.join(format!("busy-{}", count.fetch_add(1, SeqCst))));
        }
        Fault::None
    });
    let before = AtomicUsize::new(0);
    let all_written = Barrier::new(WRITERS as usize);
    let write = |number: u64| {
        let mut file = File::create(site.path(number.to_string())).unwrap();
        file.write_all(&noise(number, 5000)).unwrap();
        if all_written.wait().is_leader() {
            before.store(publications.load(SeqCst), SeqCst);
        }
        file.sync_all().unwrap();
    };
    thread::scope(|scope| (0..WRITERS).for_each(|number| drop(scope.spawn(move || write(number)))));
    let publications = publications.load(SeqCst) - before.load(SeqCst);
    mount.kill().and_then(|()| mount.wait()).unwrap();
    println!("{WRITERS} calls took {publications} publications");
    assert!(publications <= WRITERS as usize / 4, "{publications}");

    let reader = site.elsewhere();
    reader.mount(&["--read-only"]);
    (0..WRITERS).for_each(|n| assert_holds(&reader.path(n.to_string()), &noise(n, 5000)));
}

#[test]
fn an_fsync_costs_three_puts_for_data_two_for_a_name_and_none_for_nothing() {
    let site = Site::mounted(&[]);
    let sync_all = || File::open(&site.mountpoint).unwrap().sync_all().unwrap();
    // The cheapest of several has met no background work.
    let puts_after = |change: &dyn Fn(u64)| {
        let cost = |round| {
            sync_all();
            let requests = site.proxy.record();
            change(round);
            sync_all();
            requests.lock().len()
        };
        (0..5).map(cost).min().unwrap()
    };
    let data = puts_after(&|n| fs::write(site.path(n.to_string()), noise(n, 5000)).unwrap());
    let name = puts_after(&|n| fs::create_dir(site.path(format!("d{n}"))).unwrap());
    assert_eq!([data, name, puts_after(&|_| ())], [3, 2, 0]);
}
