//! What copies and overwrites store, and that a file ends up sharing chunks however it was written.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::posix::calls::{copy, open};
use crate::support::{Site, assert_holds, eventually, noise};

/// Longer than two rows of the extent map.
const LEN: usize = 9 << 20;
/// Without deltas, only equal cuts can make two files share their data.
const EXACT: &[&str] = &["--no-delta"];

/// Packs only grow between collections, so this shows every byte of data that is stored.
fn packed(site: &Site) -> u64 {
    site.stats();
    site.packs()
        .iter()
        .map(|pack| pack.metadata().unwrap().len())
        .sum()
}

#[test]
fn copies_at_any_offset_share_chunks_and_then_go_their_own_way() {
    let site = Site::mounted(EXACT);
    let data = noise(1, LEN);
    fs::write(site.path("first"), &data).unwrap();
    let before = (site.stat("chunks"), site.stat("unique_bytes"));
    site.sh("cp first whole");
    let [first, part] = ["first", "part"].map(|name| open(&site.path(name), libc::O_RDWR));
    copy(&first, 12_345, &part, 777, 5 << 20);
    assert_eq!((site.stat("chunks"), site.stat("unique_bytes")), before);
    first.write_all_at(b"changed", 1 << 20).unwrap();
    first.set_len(2 << 20).unwrap();
    drop((first, part));
    site.ok(&["gc", "mnt"]);
    site.check_and_remount(&[]);
    assert_holds(&site.path("whole"), &data);
    assert_holds(
        &site.path("part"),
        &[&[0; 777], &data[12_345..][..5 << 20]].concat(),
    );
}

#[test]
fn a_file_doubled_to_64_gib_takes_the_space_of_its_start() {
    let site = Site::mounted(&[]);
    let data = noise(1, 4 << 20);
    let file = open(&site.path("file"), libc::O_RDWR);
    file.write_all_at(&data, 0).unwrap();
    (22..36).for_each(|power| copy(&file, 0, &file, 1 << power, 1 << power));
    drop(file);
    site.sh("cp file copy");
    site.check_and_remount(&[]);
    assert_eq!(
        (site.stat("logical_bytes"), site.stat("unique_bytes")),
        (128 << 30, 4 << 20)
    );
    assert!(site.disk_usage() < 16 << 20, "{}", site.disk_usage());
    site.sh("cmp <(head -c 4M file) <(tail -c 4M copy)");
}

#[test]
fn small_overwrites_store_what_changed() {
    let site = Site::mounted(EXACT);
    let (path, mut model) = (site.path("file"), noise(1, 32 << 20));
    fs::write(&path, &model).unwrap();
    let before = packed(&site);
    let file = open(&path, libc::O_RDWR);
    for n in 0..24 {
        let (at, block) = (n * 1_300_000, noise(2 + n as u64, 4096));
        file.write_all_at(&block, at as u64).unwrap();
        model[at..at + 4096].copy_from_slice(&block);
    }
    drop(file);
    assert_eq!(site.stat("unique_bytes"), (32 << 20) + 24 * 4096);
    let grown = packed(&site) - before;
    assert!(grown < 2 * 24 * 4096, "{grown}");
    site.check_and_remount(&[]);
    assert_holds(&path, &model);
}

/// After `write` has made a file of these bytes, a plain copy must add nothing.
#[track_caller]
fn assert_is_cut_again(write: impl FnOnce(&Site, &[u8])) {
    let (site, data) = (Site::mounted(EXACT), noise(1, LEN));
    write(&site, &data);
    let modified = || site.path("file").metadata().unwrap().modified().unwrap();
    let before = modified();
    site.check_and_remount(&[]);
    site.ok(&["gc", "mnt"]);
    fs::write(site.path("plain"), &data).unwrap();
    assert_eq!(site.stat("unique_bytes"), LEN as u64);
    site.check_and_remount(&[]);
    assert_holds(&site.path("file"), &data);
    assert_eq!(modified(), before);
}

#[test]
fn a_file_appended_to_in_tiny_pieces_is_cut_again() {
    assert_is_cut_again(|site, data| {
        for piece in data.chunks(3000) {
            let mut file = open(&site.path("file"), libc::O_WRONLY | libc::O_APPEND);
            std::io::Write::write_all(&mut file, piece).unwrap();
        }
    });
}

#[test]
fn a_file_written_out_of_order_is_cut_again() {
    for size in [16 << 10, 1 << 20] {
        assert_is_cut_again(|site, data| {
            let mut pieces: Vec<_> = data.chunks(size).enumerate().collect();
            fastrand::Rng::with_seed(1).shuffle(&mut pieces);
            let file = open(&site.path("file"), libc::O_WRONLY | libc::O_SYNC);
            for (n, piece) in pieces {
                file.write_all_at(piece, (n * size) as u64).unwrap();
            }
        });
    }
}

#[test]
fn a_file_patched_all_over_is_cut_again() {
    assert_is_cut_again(|site, data| {
        let patches = || (0..LEN - 4096).step_by(100_000).map(|at| at..at + 4096);
        let mut old = data.to_vec();
        patches().for_each(|patch| old[patch].reverse());
        fs::write(site.path("file"), old).unwrap();
        let file = open(&site.path("file"), libc::O_RDWR);
        patches().for_each(|patch| {
            file.write_all_at(&data[patch.clone()], patch.start as u64)
                .unwrap()
        });
    });
}

#[test]
fn a_file_left_alone_is_cut_again_unasked_while_it_is_open() {
    let (site, data) = (Site::mounted(EXACT), noise(1, 2 << 20));
    fs::write(site.path("plain"), &data).unwrap();
    let file = open(&site.path("file"), libc::O_WRONLY | libc::O_SYNC);
    for (n, piece) in data.chunks(16 << 10).enumerate().rev() {
        file.write_all_at(piece, n as u64 * (16 << 10)).unwrap();
    }
    eventually("it shares all its chunks", || {
        std::thread::sleep(std::time::Duration::from_secs(1));
        site.stat("unique_bytes") == data.len() as u64
    });
    assert_holds(&site.path("file"), &data);
}
