//! Wrong addresses, credentials and flags.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::server::{KEY_ID, SECRET, server};
use crate::support::*;

const TOKEN: &str = "a-session-token-that-must-not-get-out";

#[test]
fn wrong_credentials_buckets_and_regions_each_get_their_own_sentence() {
    let mut site = Site::new();
    site.set("AWS_SESSION_TOKEN", TOKEN);
    for (status, code, expected) in [
        (
            403,
            "SignatureDoesNotMatch",
            "refuses the credentials (403 SignatureDoesNotMatch)",
        ),
        (400, "ExpiredToken", "refuses the credentials"),
        (
            400,
            "AuthorizationHeaderMalformed",
            "set AWS_REGION to eu-north-1",
        ),
        (301, "PermanentRedirect", "set AWS_REGION"),
        (503, "SlowDown", "cannot be reached (503 SlowDown)"),
    ] {
        site.proxy.set(move |_| Fault::Answer(status, code));
        let message = site.mount_refused(&["--remote-timeout", "1"]);
        assert!(
            message.contains(expected) && !message.contains(TOKEN),
            "{message}"
        );
        assert!(!site.store.exists());
    }
    let mut site = Site::new();
    let message = site.refused(&["init", "store", "--remote", "s3://no-such-bucket/a"], 1);
    assert!(message.contains("does not exist"), "{message}");
    assert!(
        site.mount_refused(&["--read-only"])
            .contains("holds no dedupfs store")
    );
    if server().checks_signatures() {
        site.set("AWS_SECRET_ACCESS_KEY", "wrong");
        assert!(site.mount_refused(&[]).contains("refuses the credentials"));
    }
}

#[test]
fn missing_or_malformed_variables_are_refused_before_any_request() {
    for (variable, value) in [
        ("AWS_ACCESS_KEY_ID", ""),
        ("AWS_SECRET_ACCESS_KEY", ""),
        ("AWS_ACCESS_KEY_ID", "key\n"),
        ("AWS_REGION", "eu west"),
        ("AWS_ENDPOINT_URL", "127.0.0.1:PORT"),
        ("AWS_ENDPOINT_URL", "http://user:password@127.0.0.1:PORT"),
    ] {
        let (mut site, requests) = (Site::new(), Arc::new(AtomicUsize::new(0)));
        site.set(
            variable,
            &value.replace("PORT", &site.proxy.port.to_string()),
        );
        let count = requests.clone();
        site.proxy.set(move |_| {
            count.fetch_add(1, SeqCst);
            Fault::Cut
        });
        let message = site.mount_refused(&[]);
        assert!(
            message.contains(variable) && !message.contains("password"),
            "{message}"
        );
        assert_eq!(requests.load(SeqCst), 0);
    }
}

#[test]
fn flags_that_do_not_fit_the_directory_or_the_bucket_change_nothing() {
    let site = Site::mounted(&["--chunk-size", "8K"]);
    fs::write(site.path("file"), b"kept").unwrap();
    site.unmount();
    let (other, unrelated) = (site.elsewhere(), Site::new());
    assert!(
        other
            .mount_refused(&["--chunk-size", "16K"])
            .contains("--chunk-size 8K")
    );
    assert!(
        other
            .refused(&["init", "store", "--remote", &site.remote], 1)
            .contains("already")
    );
    assert!(
        other
            .refused(&["init", "store", "--cache-size", "1G"], 2)
            .contains("--remote")
    );
    assert!(
        !other
            .refused(&["init", "store", "--remote", "s3://a:password@b"], 2)
            .contains("password")
    );
    other.ok(&["init", "store"]);
    assert!(other.mount_refused(&[]).contains("made without a bucket"));
    unrelated.ok(&["init", "store", "--remote", &unrelated.remote]);
    let message = site.refused(&["mount", "store", "mnt", "--remote", &unrelated.remote], 1);
    assert!(message.contains("another store"), "{message}");

    // Objects that have lost their root are not taken for garbage.
    let name = format!("{}/root", site.prefix.0);
    let root = server().get(&name);
    server().delete(&name);
    assert!(
        site.elsewhere()
            .mount_refused(&[])
            .contains("root is missing")
    );
    server().put(&name, edited(&root, 1, root.len()));
    assert!(site.mount_refused(&[]).contains("root is damaged"));
    server().put(&name, root);
    site.ok(&["mount", "store", "mnt", "-o", "cache_size=32M"]);
    assert_holds(&site.path("file"), b"kept");
    assert_eq!(site.figure("cache_size"), 32 << 20);
}

#[test]
fn times_are_taken_as_seconds_or_with_units() {
    let site = Site::new();
    let init =
        |flags: &[&str]| site.run(&[&["init", "store", "--remote", &site.remote], flags].concat());
    for wrong in ["0", "0s", "2d", "soon"] {
        assert_eq!(init(&["--remote-timeout", wrong]).status.code(), Some(2));
    }
    assert!(
        init(&["--remote-timeout", "1m30s", "--grace", "2h"])
            .status
            .success()
    );
    let kept = |key: &str| site.remembered()[key].as_u64().unwrap();
    assert_eq!((kept("timeout_seconds"), kept("grace_seconds")), (90, 7200));
    site.mount(&["-o", "remote_timeout=45,grace=99999999999,bwlimit=2M"]);
    assert_eq!(kept("timeout_seconds"), 45);
    assert_eq!(kept("grace_seconds"), 99_999_999_999);
    assert_eq!(kept("upload_limit"), 2 << 20);
}

#[test]
fn no_secret_reaches_the_log_the_directory_or_the_bucket() {
    let mut site = Site::new();
    site.set("DEDUPFS_LOG", "debug");
    let mut has_failed = false;
    site.proxy
        .set(move |_| match std::mem::replace(&mut has_failed, true) {
            true => Fault::None,
            false => Fault::Answer(500, "InternalError"),
        });
    let mut mount = site.mount_with_log(&[], fs::File::create(site.outside("log")).unwrap());
    fs::write(site.path("file"), b"content").unwrap();
    site.unmount();
    assert!(mount.wait().unwrap().success());
    assert!(
        fs::read_to_string(site.outside("log"))
            .unwrap()
            .contains("500 InternalError")
    );
    let files = walkdir::WalkDir::new(site.outside("")).into_iter();
    let files = files.filter_map(|file| fs::read(file.unwrap().path()).ok());
    for bytes in files.chain(site.objects("").keys().map(|name| server().get(name))) {
        assert!(
            [KEY_ID, SECRET]
                .iter()
                .all(|it| memchr::memmem::find(&bytes, it.as_bytes()).is_none())
        );
    }
}
