//! Stores of every released version still work.

use std::fs;

use crate::support::released::*;
use crate::support::*;

#[test]
fn each_released_store_opens_whole_and_still_finds_its_duplicates() {
    for (sample, name) in SAMPLES
        .into_iter()
        .flat_map(|sample| [(sample, "crashed"), (sample, "other")])
    {
        let mut site = Site::new();
        unpack(sample, &site.outside(""));
        site.store = site.outside(name);
        site.assert_clean();
        site.mount(&[]);
        assert_shows(&site.mountpoint, &site.outside(format!("{name}.txt")));
        let text = fs::read(site.path(".snapshots/first/text")).unwrap();
        site.ok(&["gc", "mnt"]);
        if has_root_for("writing to a released store") {
            let chunks = site.stat("chunks");
            fs::write(site.path("again"), text).unwrap();
            assert_eq!(site.stat("chunks"), chunks);
        }
        site.assert_clean();
    }
}

#[test]
fn each_released_encrypted_store_opens_with_its_settings_and_heals_from_its_parity() {
    for sample in &SAMPLES[2..] {
        let site = encrypted_sample(sample, "encrypted");
        site.assert_clean();
        for pack in site.packs() {
            flip_byte(&pack, 20);
        }
        site.mount(&[]);
        assert_shows(&site.mountpoint, &site.outside("encrypted.txt"));
        assert!(site.stat("healed_chunks") > 0);
        assert!(
            site.ok(&["config", "mnt"])
                .ends_with("parity=5\nmax-size=1024G\nscrub-every=7d\n")
        );
        assert!(
            site.refused(&["snapshot", "delete", "mnt", "first"], 1)
                .contains("held")
        );
    }
}

#[test]
fn released_backups_keep_their_files_their_arrivals_and_what_had_come_of_a_broken_one() {
    let mut site = Site::new();
    unpack("1-series", &site.outside(""));
    site.store = site.outside("served");
    site.assert_clean();
    site.mount(&[]);
    assert_shows(&site.mountpoint, &site.outside("served.txt"));
    let (_, pruned) = site.json(&[
        "snapshot",
        "prune",
        "mnt",
        "--series",
        "far",
        "--keep-last",
        "1",
    ]);
    assert_eq!(pruned["kept"], serde_json::json!(["far@1", "far@2"]));
    let dump = [
        "backup",
        "mnt",
        "--command",
        "seq -f %0200g 20000",
        "--as",
        "dump",
        "--series",
        "broken",
    ];
    assert!(site.json(&dump).1["added_bytes"].as_u64().unwrap() < 2000);
    site.assert_clean();
}

#[test]
fn the_newest_sample_has_the_format_and_the_features_of_a_new_store() {
    let encrypts = ["--encrypt", "--password-command", "echo word"];
    for (flags, name) in [(&[][..], "crashed"), (&encrypts, "encrypted")] {
        let site = Site::mounted(flags);
        unpack(SAMPLES[SAMPLES.len() - 1], &site.outside(""));
        let [new, sample] = ["store", name].map(|store| {
            let text = fs::read(site.outside(store).join("dedupfs.json")).unwrap();
            let settings: serde_json::Value = serde_json::from_slice(&text).unwrap();
            [settings["format"].clone(), settings["features"].clone()]
        });
        assert_eq!(new, sample);
    }
}
