//! `rewind`, after a store's objects have been deleted or overwritten.

use std::time::Duration;
use std::{fs, thread};

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::server::server;
use crate::support::*;

const PREFIX: &str = "a store+é%20";

/// A bucket of one test's own, with versioning.
struct Versioned(String);

impl Versioned {
    fn new() -> Option<Versioned> {
        if server().checks_signatures() {
            note_not_run("a bucket with versioning is made only in moto");
            return None;
        }
        let bucket = format!("versioned-{:x}", getrandom::u64().unwrap());
        server().ask("PUT", &bucket, "");
        let enabled = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
        server().ask("PUT", &format!("{bucket}?versioning"), enabled);
        Some(Versioned(bucket))
    }

    fn site(&self) -> Site {
        let mut site = Site::new();
        site.remote = format!("s3://{}/{PREFIX}", self.0);
        site
    }

    fn ask(&self, method: &str, name: &str, body: &str) {
        let prefix = PREFIX.replace('%', "%25").replace('+', "%2B");
        server().ask(method, &format!("{}/{prefix}/{name}", self.0), body);
    }

    /// The text of each such element in the answer to a query.
    fn list(&self, query: &str, element: &str) -> Vec<String> {
        let listing = server().ask("GET", &format!("{}?{query}", self.0), "");
        let tag = format!("<{element}>");
        let texts = listing
            .split(&tag)
            .skip(1)
            .filter_map(|it| it.split('<').next());
        texts
            .map(|it| it.trim_start_matches(PREFIX).trim_start_matches('/').into())
            .collect()
    }

    fn objects(&self) -> Vec<String> {
        self.list("list-type=2", "Key")
    }

    fn versions(&self) -> Vec<String> {
        self.list("versions", "VersionId")
    }
}

/// A time that is a second apart from all before and after, since versions have no finer dates.
fn moment() -> String {
    thread::sleep(Duration::from_millis(1100));
    let now = jiff::Timestamp::now().to_string();
    thread::sleep(Duration::from_millis(1100));
    now
}

#[test]
fn deleted_and_overwritten_objects_come_back_on_a_new_machine_without_a_download() {
    let Some(bucket) = Versioned::new() else {
        return;
    };
    let (site, key) = (bucket.site(), "--password-command uname");
    site.back_up("a", &noise(1, 2_000_000), &format!("--encrypt {key}"));
    site.back_up("b", &noise(2, 100_000), key);
    let before = moment();
    for (number, name) in bucket.objects().iter().enumerate() {
        bucket.ask("PUT", name, "spoilt");
        if number % 2 == 0 {
            bucket.ask("DELETE", name, "");
        }
    }
    bucket.ask("PUT", &format!("rows/{}.rows", u64::MAX), "planted");

    let new = bucket.site();
    let message = new.refused(&new.words(&format!("rewind S3 --to {} {key}", moment())), 1);
    assert!(message.contains("choose an earlier time"), "{message}");
    let rewind = format!("rewind S3 --to {before}");
    let versions = bucket.versions();
    let message = new.refused(&new.words(&rewind), 1);
    assert!(message.contains("it is encrypted"), "{message}");
    let forecast = new.answer(&format!("{rewind} {key} --dry-run"), 0);
    assert_eq!(bucket.versions(), versions);

    let requests = new.proxy.record();
    let done = new.answer(&format!("{rewind} {key}"), 0);
    assert_eq!(done, forecast);
    assert_eq!(done["removed_objects"], 1);
    assert!(done["restored_bytes"].as_u64() > Some(2_100_000));
    let is_download =
        |it: &String| it.starts_with("GET") && it.contains("versionId") && !it.contains("/root");
    assert!(!requests.lock().iter().any(is_download));
    assert!(versions.iter().all(|it| bucket.versions().contains(it)));
    new.answer(&format!("fsck S3 --data {key}"), 0);
    site.back_up("c", &noise(3, 100_000), key);
    new.assert_backed_up("a", &noise(1, 2_000_000), key);
    assert_eq!(new.snapshot_names(key), ["a", "b", "c"]);
}

#[test]
fn what_was_done_with_dedupfs_itself_is_undone_and_so_is_a_rewind() {
    let Some(bucket) = Versioned::new() else {
        return;
    };
    let (owner, other) = (bucket.site(), bucket.site());
    owner.back_up("good", &noise(1, 500_000), "");
    let before = moment();
    other.back_up("bad", &noise(2, 500_000), "");
    other.answer("snapshot delete S3 good", 0);
    other.answer("gc S3 --grace 0", 0);
    assert_eq!(other.snapshot_names(""), ["bad"]);
    let (after, later_objects) = (moment(), bucket.objects());

    // An interrupted rewind leaves a bucket that nobody writes to.
    let rewind = format!("rewind S3 --to {before}");
    owner.proxy.refuse("DELETE", "/rows/");
    assert!(
        owner
            .refused(&owner.words(&rewind), 1)
            .contains("run again")
    );
    other.refused(&other.words("gc S3"), 1);
    // Each version comes on a page of its own.
    owner.proxy.set(|request| {
        if request.is("GET", "?versions") {
            request.target += "&max-keys=1";
        }
        Fault::None
    });
    owner.answer(&rewind, 0);
    owner.proxy.heal();
    assert_eq!(owner.snapshot_names(""), ["good"]);

    // No name is used again, and a cache of the undone states misleads nobody.
    let rewound_objects = bucket.objects();
    owner.back_up("next", &noise(3, 500_000), "");
    let is_fresh = |it: &String| rewound_objects.contains(it) || !later_objects.contains(it);
    assert!(bucket.objects().iter().all(is_fresh));
    other.back_up("again", &noise(2, 500_000), "");
    for (name, seed) in [("good", 1), ("again", 2), ("next", 3)] {
        other.assert_backed_up(name, &noise(seed, 500_000), "");
    }
    owner.answer("fsck S3 --data", 0);

    owner.answer(&format!("rewind S3 --to {after}"), 0);
    assert_eq!(owner.snapshot_names(""), ["bad"]);
    owner.answer("fsck S3 --data", 0);
}

#[test]
fn a_mounted_writer_is_replaced_and_the_state_is_its_last_before_the_time() {
    let Some(bucket) = Versioned::new() else {
        return;
    };
    let (writer, owner) = (bucket.site(), bucket.site());
    let write =
        |text: &str| crate::bucket::site::write_and_sync(&writer.path("file"), text.as_bytes());
    writer.mount(&["--grace", "0"]);
    write("good").unwrap();
    let before = moment();
    write("bad").unwrap();
    owner.answer(&format!("rewind S3 --to {before}"), 0);
    write("worse").unwrap_err();
    owner.mount(&[]);
    assert_eq!(fs::read_to_string(owner.path("file")).unwrap(), "good");
    owner.assert_clean();
}

#[test]
fn it_fails_where_the_versions_do_not_hold_the_store() {
    let Some(bucket) = Versioned::new() else {
        return;
    };
    let (site, plain) = (bucket.site(), Site::new());
    let refusal =
        |site: &Site, time: &str| site.refused(&site.words(&format!("rewind S3 --to {time}")), 1);
    assert!(refusal(&site, "2020-01-01").contains("no version of a dedupfs store"));
    assert!(refusal(&plain, "2020-01-01").contains("keeps no versions"));
    site.refused(&["rewind", "mnt", "--to", "2020-01-01"], 2);
    site.back_up("a", &noise(1, 500_000), "");
    assert!(refusal(&site, "2020-01-01").contains("choose a later time"));

    let before = moment();
    let names = bucket.list("versions", "Key");
    for (name, version) in names.iter().zip(bucket.versions()) {
        if name.starts_with("packs/") {
            bucket.ask("DELETE", &format!("{name}?versionId={version}"), "");
        }
    }
    assert!(refusal(&site, &before).contains("but is damaged"));
}
