//! Seeded trees and changes: each backup extracts to its tree, and a mount shows the same.
//!
//! `DEDUPFS_SEED` sets the first seed, and `DEDUPFS_TREES` how many there are.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{XattrFlags, lsetxattr};

use crate::support::*;

const NIGHTS: usize = 4;

fn paths(top: &Path, is_wanted: impl Fn(walkdir::FileType) -> bool) -> Vec<PathBuf> {
    let all = walkdir::WalkDir::new(top).sort_by_file_name();
    let all = all.into_iter().map(Result::unwrap);
    let wanted = all.filter(|entry| is_wanted(entry.file_type()));
    wanted.map(|entry| entry.into_path()).collect()
}

/// There are few names, so that one is often used again for another kind of file.
fn name(rng: &mut Rng) -> OsString {
    let letters = (0..rng.usize(1..3)).map(|_| b"ab\xff\n"[rng.usize(..4)]);
    OsString::from_vec(letters.collect())
}

fn content(rng: &mut Rng) -> Vec<u8> {
    let len = rng.usize(..6_000_000) >> rng.u32(..24);
    match rng.u8(..4) {
        0 => noise(rng.u64(..3), len),
        1 => vec![0; len],
        _ => prose(rng.u64(..3), len),
    }
}

fn remove(path: &Path) {
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

/// A change that the tree does not allow, such as moving a directory into itself, is none.
fn change(top: &Path, rng: &mut Rng) -> Option<()> {
    let directory = rng.choice(paths(top, |kind| kind.is_dir()))?;
    let new = directory.join(name(rng));
    let file = rng.choice(paths(top, |kind| kind.is_file()));
    let any = rng.choice(paths(top, |_| true).split_off(1));
    let open = |path| fs::File::options().write(true).open(path).ok();
    match rng.u8(..14) {
        0..3 => {
            remove(&new);
            fs::write(new, content(rng)).ok()
        }
        3..5 => fs::create_dir(new).ok(),
        5 => symlink(name(rng), new).ok(),
        6 => fs::hard_link(any?, new).ok(),
        7 => fs::rename(any?, new).ok(),
        8 => any.map(|path| remove(&path)),
        9 => (open(file?)?.write_all_at(&content(rng), rng.u64(..9_000_000) >> rng.u32(..24))).ok(),
        10 => open(file?)?
            .set_len(rng.u64(..20_000_000) >> rng.u32(..24))
            .ok(),
        11 => {
            fs::set_permissions(file?, fs::Permissions::from_mode(0o600 | rng.u32(..0o7777))).ok()
        }
        12 => lsetxattr(
            any?,
            "user.x",
            &noise(rng.u64(..), rng.usize(..300)),
            XattrFlags::empty(),
        )
        .ok(),
        _ => {
            fs::create_dir(&new).ok()?;
            (0..rng.usize(..400)).try_for_each(|it| {
                fs::write(new.join(it.to_string()), name(rng).as_encoded_bytes()).ok()
            })
        }
    }
}

fn nights_of(seed: u64) {
    println!("replay with DEDUPFS_SEED={seed} DEDUPFS_TREES=1");
    let (site, rng) = (Site::mounted(&[]), &mut Rng::with_seed(seed));
    site.script("");
    for night in 0..NIGHTS {
        for _ in 0..rng.usize(..50) {
            change(&site.outside("src"), rng);
        }
        let is_mounted = rng.bool();
        if !is_mounted {
            site.unmount();
        }
        site.script(&format!(
            "backup --time 2020-01-1{night}T00:00Z; restores; cp -a src night-{night}"
        ));
        if !is_mounted {
            site.mount(&[]);
        }
    }
    site.script(&format!(
        r#"dedupfs snapshot delete store s@2020-01-10T000000Z; dedupfs gc -q store; dedupfs optimize -q store
        for night in $(seq 1 {}); do same night-$night mnt/.snapshots/s@2020-01-1${{night}}T000000Z; done
        restores; mkdir untarred
        dedupfs extract store s@latest --tar | tar -xpC untarred --xattrs --xattrs-include='*'
        touch -r src untarred; same src untarred"#,
        NIGHTS - 1
    ));
    site.unmount();
    site.assert_clean();
}

#[test]
fn every_backup_gives_its_tree_back() {
    let first = number_from("DEDUPFS_SEED", 0);
    (first..first + number_from("DEDUPFS_TREES", 5)).for_each(nights_of);
}

#[test]
fn one_of_each_kind_of_file_comes_back_every_way() {
    let site = Site::mounted(&[]);
    site.script(
        r#"one_of_each; backup_as first; restores first; same src mnt/.snapshots/first
        test "$(stat -c %b back/sparse)" -lt 1000
        dedupfs snapshot restore -q mnt first; same src mnt
        dedupfs unmount mnt; backup; restores"#,
    );
    site.assert_clean();
}
