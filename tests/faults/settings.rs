//! Stores whose settings are lost, or do not say how much parity they are to have.

use std::fs;

use dedupfs::store::config::{COPY, FILE};

use crate::faults::simulated::*;
use crate::support::released::*;
use crate::support::*;

/// A store of version 0.1.0.
fn old_store() -> Site {
    let site = Site::new();
    unpack("1", &site.outside(""));
    fs::rename(site.outside("other"), &site.store).unwrap();
    site
}

fn parity_of(site: &Site) -> u64 {
    site.json(&["config", "store"]).1["parity"]
        .as_u64()
        .unwrap()
}

#[test]
fn a_store_with_no_recorded_parity_gets_the_default_and_heals() {
    let site = old_store();
    site.mount(&[]);
    site.ok(&["gc", "mnt"]);
    site.unmount();
    for pack in site.packs() {
        flip_byte(&pack, 20);
    }
    site.mount(&["--parity", "1"]);
    assert_shows(&site.mountpoint, &site.outside("other.txt"));
    assert!(site.stat("healed_chunks") > 0);
}

#[test]
fn other_settings_leave_the_parity_as_it_is_and_a_chosen_zero_stays() {
    let [unrecorded, configured, flagged] = [(); 3].map(|()| old_store());
    configured.ok(&["config", "store", "parity=0"]);
    flagged.mount(&["--parity", "0"]);
    flagged.unmount();
    let new = Site::new();
    new.ok(&["init", "store", "--parity", "0", "--max-size", "1G"]);
    for (site, parity) in [(unrecorded, 1), (configured, 0), (flagged, 0), (new, 0)] {
        for change in ["max-size=2G", "max-size=none"] {
            site.ok(&["config", "store", change]);
            assert_eq!(parity_of(&site), parity);
        }
        site.ok(&["gc", "store"]);
        assert_eq!(site.stat("parity_bytes") > 0, parity > 0);
    }
}

#[test]
fn every_command_names_the_cure_for_lost_settings_and_the_cure_works() {
    for (is_encrypted, is_deleted) in [(true, true), (false, true), (false, false)] {
        let mut site = Site::new();
        if is_encrypted {
            let password = ("DEDUPFS_PASSWORD_COMMAND".into(), "echo word".into());
            site.environment.push(password);
        }
        site.mount(if is_encrypted { &["--encrypt"] } else { &[] });
        fs::write(site.path("file"), "minutes").unwrap();
        site.unmount();
        fs::copy(site.store.join(FILE), site.outside("kept")).unwrap();
        site.ok(&["init", "other", "--encrypt"][..2 + usize::from(is_encrypted)]);
        site.ok(&["snapshot", "create", "other", "one"]);
        for path in [FILE, COPY].map(|name| site.store.join(name)) {
            match is_deleted {
                true => fs::remove_file(path).unwrap(),
                false => fs::write(path, [0; 300]).unwrap(),
            }
        }
        for call in [
            "mount store mnt",
            "mount store mnt --must-exist",
            "mount store mnt --read-only",
            "fsck store",
            "fsck --repair store",
            "health store",
            "snapshot list store",
            "key list store",
            "push other store",
            "pull store other",
        ] {
            let output = site.run(&call.split(' ').collect::<Vec<_>>());
            let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            let names_the_cure = said.contains("from a backup") && said.contains("key import");
            assert!(!output.status.success() && names_the_cure, "{call}: {said}");
        }
        if is_encrypted {
            site.ok(&["key", "import", "store", "kept"]);
        } else {
            fs::copy(site.outside("kept"), site.store.join(FILE)).unwrap();
            assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
        }
        site.mount(&[]);
        assert_holds(&site.path("file"), b"minutes");
    }
}

#[test]
fn settings_on_a_bad_sector_are_restored_from_their_copy() {
    let (disk, tree) = filled();
    disk.state().image.set_bad_sector(FILE, Some(0));
    assert!(disk.repair(&options()).unwrap().clean);
    assert!(tree_of(&disk.mount().unwrap()).unwrap() == tree);
}
