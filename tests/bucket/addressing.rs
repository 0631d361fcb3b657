//! Commands whose TARGET is an `s3://` address.

use std::fs;

use serde_json::{Value, json};

use crate::Site;
use crate::bucket::server::server;
use crate::support::*;

impl Site {
    /// A call with the bucket's address in place of each `S3`.
    pub fn words<'a>(&'a self, call: &'a str) -> Vec<&'a str> {
        let word = |word| if word == "S3" { &*self.remote } else { word };
        call.split_whitespace().map(word).collect()
    }

    /// The object of such a call, which must exit with `code`.
    #[track_caller]
    pub fn answer(&self, call: &str, code: i32) -> Value {
        let (exited, answer) = self.json(&self.words(call));
        assert_eq!(exited, code, "{call}: {answer}");
        answer
    }

    /// Makes a snapshot that has just the file `file`.
    #[track_caller]
    pub fn back_up(&self, name: &str, data: &[u8], flags: &str) {
        fs::create_dir_all(self.outside("source")).unwrap();
        fs::write(self.outside("source/file"), data).unwrap();
        self.answer(
            &format!("backup S3 source --root source --name {name} {flags}"),
            0,
        );
    }

    #[track_caller]
    pub fn assert_backed_up(&self, name: &str, data: &[u8], flags: &str) {
        let output = self.run(&self.words(&format!("cat S3 {name} file {flags}")));
        assert!(output.stdout == data, "{}", output.stderr.escape_ascii());
    }

    #[track_caller]
    pub fn snapshot_names(&self, flags: &str) -> Vec<String> {
        let list = self.answer(&format!("snapshot list S3 {flags}"), 0);
        let all = list["snapshots"].as_array().unwrap().iter();
        all.map(|it| it["name"].as_str().unwrap().into()).collect()
    }
}

#[test]
fn a_bucket_is_pruned_collected_and_set_up_with_no_mount() {
    let site = Site::new();
    for (name, seed) in [("a", 1), ("b", 2), ("c", 3), ("d", 4)] {
        site.back_up(name, &noise(seed, 1_000_000), "");
    }
    site.answer("snapshot hold S3 a", 0);
    let pruned = site.answer("snapshot prune S3 --keep-last 2", 0);
    assert_eq!(pruned["deleted"], json!(["b"]));
    site.answer("snapshot release S3 a", 0);
    site.answer("snapshot delete S3 a", 0);
    assert!(site.answer("gc S3", 0)["retired_bytes"].as_u64() > Some(2_000_000));
    site.answer("gc S3 --grace 0", 0);
    assert!(site.bucket_usage() < 2_500_000);
    site.answer("config S3 compression=zstd:5", 0);
    site.answer("optimize S3", 0);
    site.answer("snapshot restore S3 c", 0);
    site.answer("snapshot create S3 e", 0);

    // Reading changes nothing, and needs no more than to get and list.
    let reader = site.elsewhere();
    let requests = reader.proxy.record();
    assert_eq!(reader.snapshot_names("")[..2], ["c", "d"]);
    assert_eq!(reader.answer("config S3", 0)["compression"], "zstd:5");
    let changes = reader.answer("snapshot diff S3 c d", 0)["changes"].to_string();
    assert!(changes.contains("modified"), "{changes}");
    let stats = reader.answer("stats S3", 0);
    assert_eq!(stats["store"], *site.remote);
    assert_eq!(stats["logical_bytes"], 1_000_000);
    assert_eq!(reader.answer("health S3", 0)["status"], "ok");
    assert_eq!(reader.answer("fsck S3 --data", 0)["clean"], true);
    reader.answer("snapshot prune S3 --keep-last 1 --dry-run", 0);
    reader.answer("gc S3 --dry-run", 0);
    reader.assert_backed_up("e", &noise(3, 1_000_000), "");
    assert!(requests.lock().iter().all(|it| it.starts_with("GET")));
}

#[test]
fn the_passwords_of_a_bucket_are_changed_by_its_address() {
    let site = Site::new();
    fs::write(site.outside("old"), PASSWORD).unwrap();
    fs::write(site.outside("new"), "another password").unwrap();
    let (old, new) = ("--password-file old", "--password-file new");
    site.back_up("a", b"content", &format!("--encrypt {old}"));
    assert_eq!(site.snapshot_names(old), ["a"]);
    let added = site.answer(&format!("key add S3 {old} --new-password-file new"), 0);
    site.answer(&format!("key remove S3 {old}"), 0);
    let keys = site.answer("key list S3", 0)["keys"].take();
    assert_eq!((&keys[0]["id"], &keys[1]), (&added["added"], &Value::Null));
    assert!(site.ok(&site.words("key export S3")).contains("salt"));
    let message = site.refused(&site.words(&format!("gc S3 {old}")), 1);
    assert!(message.contains("password is wrong"), "{message}");
    site.assert_backed_up("a", b"content", new);
    site.answer(&format!("fsck S3 --data {new}"), 0);
}

#[test]
fn damage_that_a_check_finds_is_healed_by_the_next_backup() {
    let (site, data) = (Site::new(), noise(1, 2_000_000));
    site.back_up("a", &data, "");
    let pack = site.largest("packs");
    server().put(&pack, edited(&server().get(&pack), 2, 1_000_000));
    let verdict = site.answer("fsck S3 --data", 4);
    assert_eq!(verdict["damaged_files"], json!([".snapshots/a/file"]));
    site.answer("fsck S3", 4);
    site.answer("health S3", 4);
    site.answer("health S3 --acknowledge", 4);
    site.back_up("b", &data, "");
    site.answer("fsck S3 --data", 0);
    site.elsewhere().assert_backed_up("a", &data, "");
}

#[test]
fn a_check_sees_what_only_the_cache_still_has_and_a_repair_puts_it_back() {
    let (site, data) = (Site::new(), noise(1, 500_000));
    site.back_up("a", &data, "");
    let root = format!("{}/root", site.prefix.0);
    for loses_root in [false, true] {
        assert_eq!(site.snapshot_names(""), ["a"]);
        match loses_root {
            true => server().delete(&root),
            false => site
                .objects("rows")
                .keys()
                .for_each(|it| server().delete(it)),
        }
        site.answer("fsck S3", 4);
        if loses_root {
            let message = site.elsewhere().refused(&site.words("fsck S3 --repair"), 8);
            assert!(message.contains("has no cache of it"), "{message}");
        }
        site.answer("fsck S3 --repair", 1);
        site.answer("fsck S3 --data", 0);
        site.elsewhere().assert_backed_up("a", &data, "");
    }
}

#[test]
fn what_has_no_meaning_for_a_bucket_is_refused_and_makes_nothing() {
    let site = Site::new();
    for (call, code, expected) in [
        ("gc S3", 1, "holds no dedupfs store"),
        ("key list S3", 1, "holds no dedupfs store"),
        ("fsck S3 --repair", 8, "holds no dedupfs store"),
        ("stats s3://a:hush@b", 2, "is malformed"),
        ("gc mnt --cache-dir other", 2, "for an s3:// address"),
        ("health --grace 0", 2, "for an s3:// address"),
        ("key import s3://a:hush@b keys", 2, "not an s3:// address"),
        ("serve --only s3://a:hush@b", 2, "not an s3:// address"),
        ("unmount s3://a:hush@b", 2, "not an s3:// address"),
        ("chunks s3://a:hush@b", 2, "not an s3:// address"),
        ("splits s3://a:hush@b", 2, "not an s3:// address"),
        ("estimate s3://a:hush@b", 2, "not an s3:// address"),
    ] {
        let message = site.refused(&site.words(call), code);
        let is_right = message.contains(expected) && !message.contains("hush");
        assert!(is_right, "{call}: {message}");
    }
    assert!(site.objects("").is_empty() && !site.outside("s3:").exists());
}
