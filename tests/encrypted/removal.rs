//! A removed password opens neither the store nor anything that is written afterwards.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use dedupfs::crypto::{Cipher, Password, Place, SEAL, SealingKey, frame};
use dedupfs::store::StoreConfig;
use dedupfs::store::config::{COPY, FILE};

use crate::support::*;

const OLD: [&str; 2] = ["--password-file", "leaver"];

/// An unmounted store with the file `early`, the site's password and the one in `leaver`. Its
/// settings are also in `old.json`.
fn site_with_leaver() -> Site {
    let site = Site::mounted(&["--chunk-size", "4K"]);
    fs::write(site.outside("leaver"), "caf\u{e9}").unwrap();
    site.ok(&["key", "add", "mnt", "--new-password-file", "leaver"]);
    fs::write(site.path("early"), noise(1, 50_000)).unwrap();
    site.unmount();
    fs::copy(site.store.join(FILE), site.outside("old.json")).unwrap();
    site
}

fn remove_leaver(site: &Site) {
    site.ok(&[&["key", "remove", "store"][..], &OLD].concat());
}

fn write_later(site: &Site) {
    site.mount(&[]);
    fs::write(site.path("later"), noise(2, 50_000)).unwrap();
    site.unmount();
}

#[track_caller]
fn assert_whole(site: &Site) {
    site.assert_clean();
    site.mount(&[]);
    assert_holds(&site.path("early"), &noise(1, 50_000));
    assert_holds(&site.path("later"), &noise(2, 50_000));
    site.unmount();
    let refusal = site.refused(&[&["stats", "store"][..], &OLD].concat(), 1);
    assert!(refusal.contains("password is wrong"), "{refusal}");
}

fn settings(path: PathBuf) -> StoreConfig {
    StoreConfig::parse(&fs::read(path).unwrap()).unwrap()
}

fn cipher_of(path: PathBuf, password: &str) -> Arc<Cipher> {
    let password = Password::new(password.as_bytes()).unwrap();
    Arc::new(settings(path).keys.unwrap().unlock(&password).unwrap())
}

fn leavers_cipher(site: &Site) -> Arc<Cipher> {
    cipher_of(site.outside("old.json"), "caf\u{e9}")
}

/// All that the cipher opens in the store's files, by the kind of place.
fn readable(site: &Site, cipher: &Cipher) -> BTreeMap<&'static str, Vec<Vec<u8>>> {
    let mut found: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let mut frames = |kind, path: PathBuf, place: &dyn Fn(u64) -> Place| {
        let bytes = fs::read(path).unwrap();
        let mut at = 0;
        while at < bytes.len() {
            let rest = &bytes[at..];
            let opens = |&len: &usize| {
                frame::open(cipher, place(at as u64), &mut rest[..len].to_vec()).is_some()
            };
            let len = frame::lengths(cipher, rest, rest.len() as u64).find(opens);
            found
                .entry(kind)
                .or_default()
                .extend(len.map(|len| rest[..len].to_vec()));
            at += len.unwrap_or(1);
        }
    };
    for path in site.packs() {
        let pack = path.file_stem().unwrap().to_str().unwrap().parse().unwrap();
        frames("packs", path, &|offset| Place::Record { pack, offset });
    }
    for file in 0..2 {
        let path = site.store.join(format!("log.{file}"));
        frames("log", path, &|offset| Place::Log { file, offset });
    }
    let mut message = |kind, place, sealed: Vec<u8>| {
        let opens = cipher.opened(place, &sealed).is_some();
        found
            .entry(kind)
            .or_default()
            .extend(opens.then_some(sealed));
    };
    let database = fs::read(site.store.join("meta.redb")).unwrap();
    message("header", Place::Page(0), database[4096..][..512].to_vec());
    for (first, group) in (0..).step_by(128).zip(database.chunks(129 * 4096)) {
        let (seals, pages) = group.split_at(4096);
        for (page, (seal, bytes)) in (first..).zip(seals.chunks(SEAL).zip(pages.chunks(4096))) {
            message("pages", Place::Page(page), [seal, bytes].concat());
        }
    }
    for run in site.store.join("index").read_dir().into_iter().flatten() {
        let run = fs::read(run.unwrap().path()).unwrap();
        let (file, blocks) = run.split_first_chunk().unwrap();
        let file = u64::from_le_bytes(*file);
        for (number, block) in (0..).zip(blocks.chunks(SEAL + 4096)) {
            message("index", Place::Block { file, number }, block.to_vec());
        }
    }
    found
}

#[test]
fn after_a_removal_in_a_mount_the_old_key_opens_no_new_byte_and_a_kill_loses_none() {
    let site = site_with_leaver();
    let old = leavers_cipher(&site);
    let mut mount = site.mount_in_foreground(&[]);
    // Its pack is still open when the key changes.
    site.sh("echo before >open; sync open");
    remove_leaver(&site);
    let before = readable(&site, &old);
    assert!(!before["packs"].is_empty() && !before["pages"].is_empty());

    // Enough chunks for the index to have a file.
    fs::write(site.path("bulk"), noise(3, 20 << 20)).unwrap();
    site.ok(&["gc", "mnt"]);
    fs::write(site.path("later"), noise(2, 50_000)).unwrap();
    site.sh("sync later");
    mount.kill().unwrap();
    mount.wait().unwrap();
    let after = readable(&site, &old);
    let all = readable(&site, &cipher_of(site.store.join(FILE), PASSWORD));
    for kind in ["packs", "log", "header", "pages", "index"] {
        let of = |found: &BTreeMap<_, Vec<_>>| found.get(kind).cloned().unwrap_or_default();
        let before = of(&before);
        assert!(of(&after).iter().all(|it| before.contains(it)), "{kind}");
        assert!(of(&all).len() > of(&after).len(), "{kind}");
    }
    assert_whole(&site);

    fs::remove_file(site.store.join("meta.redb")).unwrap();
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    assert_whole(&site);
}

#[test]
fn a_password_that_is_added_again_in_any_spelling_has_one_slot() {
    let site = site_with_leaver();
    let listed = site.ok(&["key", "list", "store"]);
    fs::write(site.outside("again"), "\u{feff}cafe\u{301}\r\n").unwrap();
    let said = site.ok(&["key", "add", "store", "--new-password-file", "again"]);
    assert!(said.contains("already"), "{said}");
    assert_eq!(site.ok(&["key", "list", "store"]), listed);
    remove_leaver(&site);
    write_later(&site);
    assert_whole(&site);
}

#[test]
fn a_removal_that_a_crash_cuts_short_is_finished_by_the_next_mount() {
    for has_copy in [false, true] {
        let site = site_with_leaver();
        // No data is sealed with the new key before the last step.
        site.sh_in_store("cp -a . ../removed");
        site.ok(&[&["key", "remove", "removed"][..], &OLD].concat());
        site.sh_in_store("cp ../removed/dedupfs.json .; echo torn >packs/dedupfs.json.new");
        if has_copy {
            site.sh_in_store("cp dedupfs.json packs");
        }
        write_later(&site);
        assert_eq!(settings(site.store.join(COPY)).key_number(), 1);
        site.sh_in_store("ls packs/key-*");
        assert_whole(&site);
    }
}

impl Site {
    #[track_caller]
    fn sh_in_store(&self, script: &str) {
        self.sh(&format!("cd $OUT/store; {script}"));
    }
}

#[test]
fn settings_from_before_a_removal_never_become_current_again() {
    let site = site_with_leaver();
    remove_leaver(&site);
    write_later(&site);
    fs::copy(site.store.join(FILE), site.outside("new.json")).unwrap();
    let import = |flags: &[&'static str]| [&["key", "import", "store", "old.json"], flags].concat();
    for flags in [&OLD[..], &[], &["--force"]] {
        let refusal = site.refused(&import(flags), 1);
        assert!(refusal.contains("has been removed since"), "{refusal}");
    }

    // The old key signs any number of changes.
    let mut forged = settings(site.outside("old.json"));
    forged.generation += 1000;
    forged.sign(leavers_cipher(&site).newest());
    for name in [FILE, COPY] {
        fs::write(site.store.join(name), forged.to_text().unwrap()).unwrap();
        site.ok(&["gc", "store"]);
        assert_eq!(settings(site.store.join(name)).key_number(), 1);
    }

    site.sh_in_store("cp ../old.json dedupfs.json; cp dedupfs.json packs");
    for (call, code) in [
        (&["mount", "store", "mnt"], 1),
        (&["fsck", "--repair", "store"], 8),
    ] {
        let refusal = site.refused(call, code);
        assert!(
            refusal.contains("before a password was removed"),
            "{refusal}"
        );
    }
    site.sh_in_store("rm dedupfs.json packs/dedupfs.json");
    assert!(site.refused(&import(&[]), 1).contains("--force"));
    site.ok(&["key", "import", "store", "new.json"]);
    assert_whole(&site);
}

#[test]
fn settings_with_the_newest_key_count_only_with_its_signature() {
    let site = site_with_leaver();
    remove_leaver(&site);
    let mut forged = settings(site.store.join(FILE));
    forged.generation += 1;
    for key in [leavers_cipher(&site).newest(), &SealingKey::random()] {
        forged.sign(key);
        for name in [FILE, COPY] {
            fs::write(site.store.join(name), forged.to_text().unwrap()).unwrap();
        }
        assert!(
            site.refused(&["mount", "store", "mnt"], 1)
                .contains("damaged")
        );
    }
}

#[test]
fn an_old_export_that_is_all_there_is_saves_the_old_data_and_not_the_removed_password() {
    let site = site_with_leaver();
    remove_leaver(&site);
    site.sh_in_store("rm dedupfs.json packs/dedupfs.json");
    site.ok(&["key", "import", "store", "old.json", "--force"]);
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    let before = readable(&site, &leavers_cipher(&site));
    write_later(&site);
    let after = readable(&site, &leavers_cipher(&site));
    assert!(after["packs"].iter().all(|it| before["packs"].contains(it)));
    assert_whole(&site);
}

#[test]
fn a_forced_import_that_stops_can_be_finished() {
    let site = site_with_leaver();
    remove_leaver(&site);
    site.sh_in_store("rm dedupfs.json packs/dedupfs.json");
    let import = ["key", "import", "store", "old.json", "--force"];
    let stop_at = |name: &str| {
        let obstacle = site.store.join(format!("{name}.new"));
        fs::create_dir(&obstacle).unwrap();
        site.refused(&import, 1);
        fs::remove_dir(obstacle).unwrap();
    };
    stop_at(FILE);
    assert!(site.refused(&import[..4], 1).contains("--force"));
    stop_at(COPY);
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    site.assert_clean();
}

#[test]
fn a_replica_shares_no_key_with_its_source() {
    let site = site_with_leaver();
    site.ok(&["snapshot", "create", "store", "s"]);
    site.ok(&["push", "store", "replica"]);
    site.refused(&[&["stats", "replica"][..], &OLD].concat(), 1);
    let replicas = cipher_of(site.outside("replica").join(FILE), PASSWORD);
    assert_ne!(
        replicas.newest().name(),
        leavers_cipher(&site).newest().name()
    );
}
