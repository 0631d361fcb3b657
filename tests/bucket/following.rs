//! Read-only mounts beside a writer.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::site::write_and_sync;
use crate::support::*;

fn names(site: &Site) -> Vec<String> {
    let entries = fs::read_dir(&site.mountpoint)
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = entries.map(|name| name.into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn readers_see_each_kind_of_change_through_the_kernels_caches() {
    let writer = Site::mounted(&[]);
    let mut data = noise(1, 2_000_000);
    for name in ["deleted", "patched", "renamed"] {
        fs::write(writer.path(name), &data).unwrap();
    }
    writer.await_publishing();
    let readers = [writer.elsewhere(), writer.elsewhere()];
    for reader in &readers {
        reader.proxy.set(|request| match request.method.as_str() {
            "GET" => Fault::None,
            _ => Fault::Answer(403, "AccessDenied"),
        });
        reader.mount(&["--read-only"]);
        names(reader)
            .iter()
            .for_each(|name| assert_holds(&reader.path(name), &data));
        assert!(!reader.path("new").exists() && !reader.path(".snapshots/first").exists());
        assert!(fs::write(reader.path("new"), b"").is_err());
    }
    let held = fs::File::open(readers[0].path("patched")).unwrap();

    writer.ok(&["snapshot", "create", "mnt", "first"]);
    fs::remove_file(writer.path("deleted")).unwrap();
    fs::rename(writer.path("renamed"), writer.path("new")).unwrap();
    let patched = fs::OpenOptions::new()
        .write(true)
        .open(writer.path("patched"))
        .unwrap();
    patched.write_all_at(b"patch", 1_000_000).unwrap();
    drop(patched);
    writer.unmount();
    let old = data.clone();
    data[1_000_000..][..5].copy_from_slice(b"patch");
    for reader in &readers {
        eventually("it follows", || {
            fs::read(reader.path("patched")).unwrap() == data && names(reader) == ["new", "patched"]
        });
        assert!(!reader.path("deleted").exists() && !reader.path("renamed").exists());
        assert_holds(&reader.path("new"), &old);
        assert_holds(&reader.path(".snapshots/first/deleted"), &old);
        reader.assert_clean();
    }
    let mut patch = [0; 5];
    held.read_exact_at(&mut patch, 1_000_000).unwrap();
    assert_eq!(&patch, b"patch");
    drop(held);

    // A reader's directory can go on as the writer's.
    readers[0].unmount();
    readers[0].proxy.heal();
    readers[0].mount(&[]);
    fs::write(readers[0].path("last"), b"last").unwrap();
    eventually("the other follows the new writer", || {
        readers[1].path("last").exists()
    });
}

#[test]
fn a_reader_that_lags_keeps_its_state_through_a_gc_and_then_catches_up() {
    let writer = Site::mounted(&["--cache-size", "16M", "--fsync", "bucket"]);
    let contents = [1, 2, 3, 4].map(|seed| noise(seed, 900_000));
    (0..4).for_each(|n| fs::write(writer.path(n.to_string()), &contents[n]).unwrap());
    write_and_sync(&writer.path("mark"), b"").unwrap();
    let reader = writer.elsewhere();
    reader.mount(&["--read-only", "--remote-timeout", "3"]);
    reader.proxy.set(|it| {
        if it.is("GET", "/rows/") {
            Fault::Cut
        } else {
            Fault::None
        }
    });

    ["0", "2"]
        .iter()
        .for_each(|name| fs::remove_file(writer.path(name)).unwrap());
    writer.ok(&["gc", "mnt"]);
    eventually("it knows that it lags", || {
        reader.report()["lag_seconds"] != 0.0
    });
    assert_holds(&reader.path("0"), &contents[0]);
    reader.proxy.heal();
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                assert_holds(&reader.path("1"), &contents[1]);
            }
        });
        eventually("it follows", || !reader.path("2").exists());
        is_done.store(true, SeqCst);
    });
    assert_holds(&reader.path("3"), &contents[3]);
}
