//! Stores whose settings are lost, or do not say how much parity they are to have.

use std::fs;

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
