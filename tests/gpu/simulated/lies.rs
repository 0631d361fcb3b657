//! A GPU that gives wrong fingerprints, and no error.

use std::fs::{self, File};
use std::sync::Arc;

use dedupfs::base::memory::Memory;
use dedupfs::chunk::Device;
use dedupfs::disk::LocalDisk;
use dedupfs::fs::{Ino, Inode};
use dedupfs::gpu::{Error, Gpu};
use dedupfs::index::IndexKind;
use dedupfs::store::Options;
use dedupfs::volume::Volume;

use super::program::{assert_one_warning, with_later_fault};
use crate::gpu::standin::Driver;
use crate::support::samples::MIB;
use crate::support::{Site, assert_holds, eventually, flip_byte, noise};

/// All chunks have one length, so a length never gives a lie away.
const FIXED: [&str; 4] = ["--chunker", "fixed", "--chunk-size", "4K"];

/// Writes new data and duplicates with a sound GPU, and then `last` with one that tells `lie`.
fn survives(lie: &str, last: &[u8]) {
    let site = with_later_fault(&format!("lie={lie}"));
    let log = site.outside("log");
    let flags = [&FIXED[..], &["--device", "gpu"]].concat();
    let mut mount = site.mount_with_log(&flags, File::create(&log).unwrap());
    let [first, second] = [1, 2].map(|seed| noise(seed, MIB + MIB / 2));
    // The new chunks of the third are a good sample, and so clear the second.
    let files = [
        ("first", &first[..]),
        ("cleared", &first),
        ("second", &second),
        ("doubtful", &second),
        ("last", last),
    ];
    for (name, bytes) in files {
        if name == "last" {
            assert_eq!(site.stats()["device"], "gpu");
            assert_eq!(site.json(&["health", "mnt"]).0, 0);
            fs::write(site.outside("trigger"), "").unwrap();
        }
        fs::write(site.path(name), bytes).unwrap();
    }
    assert_ne!(site.stats()["device"], "gpu");
    site.unmount();
    assert!(mount.wait().unwrap().success());
    assert_one_warning(&log, "it gave a wrong fingerprint");

    let (code, report) = site.json(&["health", "store"]);
    let problem = report["problems"][0].as_str().unwrap();
    assert!(
        code == 3 && problem.ends_with(": doubtful, last"),
        "{report}"
    );
    site.ok(&["health", "store", "--acknowledge"]);
    site.mount(&["--device", "scalar"]);
    assert_eq!(site.json(&["health", "mnt"]).0, 0);
    for (name, bytes) in files {
        assert_holds(&site.path(name), bytes);
    }
    site.unmount();
    site.assert_clean();
}

#[test]
fn a_flipped_bit_in_a_new_chunk_spoils_nothing() {
    survives("flip", &noise(3, 3 * MIB));
}

#[test]
fn a_flipped_bit_in_a_duplicate_spoils_nothing() {
    survives("flip", &noise(1, MIB + MIB / 2));
}

#[test]
fn the_results_of_the_batch_before_spoil_nothing() {
    survives("old-results", &noise(3, MIB + MIB / 2));
}

/// Nonces, offsets and lengths are all right, and each chunk passes for a duplicate.
#[test]
fn true_results_for_the_bytes_of_the_batch_before_spoil_nothing() {
    survives("old-batch", &noise(3, MIB + MIB / 2));
}

/// A stream cannot be read again. Once the lies begin, its chunks pass for duplicates.
#[test]
fn a_backup_of_a_stream_makes_no_snapshot_of_a_lie() {
    let site = with_later_fault("lie=old-batch");
    site.ok(&[&["init", "store"][..], &FIXED].concat());
    let command = "head -c 10M /dev/urandom; touch trigger; head -c 10M /dev/urandom";
    let call = [
        "backup",
        "store",
        "--device",
        "gpu",
        "--as",
        "dump",
        "--command",
        command,
    ];
    let output = site.run(&call);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && said.contains("--device sse"),
        "{said}"
    );
    assert_eq!(site.stat("snapshots"), 0);
    site.assert_clean();
}

fn open_on_gpu(site: &Site) -> Volume {
    let disk = LocalDisk::lock(&site.store, true).unwrap().unwrap();
    let options = Options {
        device: Device::Gpu,
        index: IndexKind::Backref,
        ..Options::new(true, Memory::new(256 * MIB))
    };
    Volume::open(Arc::new(disk), options, 1).unwrap()
}

fn put(volume: &Volume, name: &str, bytes: &[u8]) {
    let inode = Inode::new(libc::S_IFREG | 0o600, 0, 0);
    let made = (volume.namespace()).create(Ino::ROOT, Some(name.as_bytes()), inode, 0);
    volume.files().write(made.unwrap().0, 0, bytes, 0).unwrap();
}

/// Has a file written twice, the second time through `write`, and expects both to be whole.
fn write_a_copy(flags: &[&str], prepare: impl Fn(&Site), write: impl Fn(&Driver, &Volume, &[u8])) {
    let driver = Driver::load();
    let site = Site::new();
    site.ok(&[&["init", "store", "--parity", "0"], flags].concat());
    let data = noise(1, MIB + MIB / 2);
    let volume = open_on_gpu(&site);
    put(&volume, "first", &data);
    volume.close().unwrap();
    drop(volume);
    prepare(&site);

    let volume = open_on_gpu(&site);
    // The index searches on the GPU only among the chunks of this run.
    put(&volume, "other", &noise(2, MIB + MIB / 2));
    write(&driver, &volume, &data);
    volume.close().unwrap();
    drop(volume);
    site.mount(&["--device", "scalar"]);
    assert_holds(&site.path("copy"), &data);
    assert_holds(&site.path("first"), &data);
}

#[test]
fn a_batch_that_is_not_applied_yet_is_done_again_once_another_has_met_a_mismatch() {
    write_a_copy(
        &FIXED,
        |_| (),
        |driver, volume, data| {
            driver.reset("lie=misplace pause_at=find_earlier");
            std::thread::scope(|scope| {
                scope.spawn(|| put(volume, "copy", data));
                eventually("it is being looked up", || driver.count(c"paused") == 1);
                Gpu::shared().unwrap().fail(&Error::WrongFingerprint);
                driver.pause(false);
            });
        },
    );
}

#[test]
fn the_fingerprint_of_a_chunk_of_another_length_is_no_match() {
    write_a_copy(
        &["--chunk-size", "4K"],
        |_| (),
        |driver, volume, data| {
            driver.reset("lie=misplace");
            put(volume, "copy", data);
            assert_ne!(volume.files().device(), Device::Gpu);
        },
    );
}

#[test]
fn a_damaged_chunk_is_not_healed_with_bytes_that_only_claim_its_fingerprint() {
    // The first group of chunks.
    let damage = |site: &Site| flip_byte(&site.packs()[0], 6000);
    write_a_copy(&FIXED, damage, |driver, volume, data| {
        driver.reset("lie=misplace");
        put(volume, "copy", data);
        assert_ne!(volume.files().device(), Device::Gpu);
    });
}
