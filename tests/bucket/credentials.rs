//! The remembered server, profiles, and keys that expire.

use std::fs;
use std::os::unix::process::CommandExt;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::sync::Arc;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;

use crate::Site;
use crate::bucket::proxy::{Fault, Request};
use crate::bucket::server::{KEY_ID, SECRET, server};
use crate::bucket::site::write_and_sync;
use crate::support::secrets::files_holding;
use crate::support::*;

/// The site's keys come from the profile `offsite`, which has these settings.
pub fn with_profile(mut site: Site, settings: &str) -> Site {
    site.unset("AWS_ACCESS_KEY_ID");
    site.unset("AWS_SECRET_ACCESS_KEY");
    site.set("AWS_PROFILE", "offsite");
    fs::create_dir_all(site.outside("home/.aws")).unwrap();
    let config = format!("[profile offsite]\n{settings}\n");
    fs::write(site.outside("home/.aws/config"), config).unwrap();
    fs::write(site.outside("home/.aws/credentials"), "").unwrap();
    site
}

/// Replaces a file all at once, as a program that rotates keys does.
fn replace(site: &Site, name: &str, text: String) {
    fs::write(site.outside("home/new"), text).unwrap();
    fs::rename(site.outside("home/new"), site.outside(name)).unwrap();
}

fn write_keys(site: &Site, more: &str) {
    let keys = format!("aws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}");
    replace(
        site,
        "home/.aws/credentials",
        format!("[offsite]\n{keys}\n{more}\n"),
    );
}

pub fn header<'a>(request: &'a Request, name: &str) -> &'a str {
    let found = request.headers.iter().find(|(it, _)| it == name);
    found.map_or("", |(_, value)| value)
}

/// Has the proxy take only the session token that is in the result.
fn accept_only(site: &Site, token: &'static str) -> Arc<Mutex<&'static str>> {
    let valid = Arc::new(Mutex::new(token));
    let shared = valid.clone();
    site.proxy.set(move |request| {
        if header(request, "x-amz-security-token") == *shared.lock() {
            Fault::None
        } else {
            Fault::Answer(400, "ExpiredToken")
        }
    });
    valid
}

/// A server that checks signatures also checks session tokens, and knows none of ours.
pub fn takes_any_token() -> bool {
    if server().checks_signatures() {
        note_not_run("this server refuses made-up session tokens");
    }
    !server().checks_signatures()
}

#[test]
fn a_store_starts_with_no_variables_on_the_server_that_it_remembers() {
    // Were the endpoint forgotten, the profile's would be used, which is on loopback too.
    let wrong = Site::new();
    let strays = wrong.proxy.record();
    let mut site = with_profile(Site::new(), &format!("endpoint_url = {}", wrong.endpoint()));
    write_keys(&site, "");
    let region = if server().checks_signatures() {
        "us-east-1"
    } else {
        "eu-north-1"
    };
    site.set("AWS_REGION", region);
    site.ok(&["init", "store", "--remote", &site.remote]);
    let connection = site.remembered()["connection"].take();
    assert_eq!(connection["endpoint"], site.endpoint());
    assert_eq!(connection["profile"]["name"], "offsite");

    site.proxy.set(move |request| {
        if header(request, "authorization").contains(region) {
            Fault::None
        } else {
            Fault::Answer(400, "AuthorizationHeaderMalformed")
        }
    });
    let mut at_boot = Command::new(PROGRAM);
    at_boot
        .arg0("mount.fuse.dedupfs")
        .env_clear()
        .env("XDG_STATE_HOME", site.outside("state"))
        .current_dir("/");
    at_boot.args([&site.store, &site.mountpoint]);
    succeed(at_boot.args(["-o", "rw,must-exist,_netdev"]));
    fs::write(site.path("file"), b"content").unwrap();
    site.unmount();
    assert!(!site.objects("packs").is_empty());
    assert_eq!(*strays.lock(), [""; 0]);
    assert!(files_holding(&site.store, SECRET.as_bytes()).is_empty());
}

#[test]
fn a_directory_learns_a_server_only_once_its_store_is_found_there() {
    let mut site = Site::new();
    site.ok(&["init", "store", "--remote", &site.remote]);
    let mut released = site.remembered();
    for key in ["connection", "upload_limit"] {
        released.as_object_mut().unwrap().remove(key).unwrap();
    }
    fs::write(site.store.join("bucket.json"), released.to_string()).unwrap();
    site.ok(&["stats", "store"]);
    let first = site.endpoint();
    assert_eq!(site.remembered()["connection"]["endpoint"], first);

    let other = site.elsewhere();
    let methods = Arc::new(Mutex::new(Vec::new()));
    let noted = methods.clone();
    other.proxy.set(move |request| {
        noted.lock().push(request.method.clone());
        match request.is("GET", "list-type") {
            true => Fault::Page(200, "<ListBucketResult/>"),
            false => Fault::Answer(404, "NoSuchKey"),
        }
    });
    site.set("AWS_ENDPOINT_URL", &other.endpoint());
    let message = site.refused(&["gc", "store"], 1);
    assert!(message.contains(&format!("is on {first}")), "{message}");
    // One is for the root, and the others look for objects that it may have left.
    assert_eq!(*methods.lock(), ["GET"; 3]);
    assert_eq!(site.remembered()["connection"]["endpoint"], first);

    other.proxy.heal();
    assert!(site.notes(&["gc", "store"]).contains("is now reached on"));
    assert_eq!(
        site.remembered()["connection"]["endpoint"],
        other.endpoint()
    );
}

#[test]
fn refused_keys_are_read_again_from_the_credentials_file() {
    if !takes_any_token() {
        return;
    }
    let site = with_profile(Site::new(), "");
    write_keys(&site, "aws_session_token = first");
    let valid = accept_only(&site, "first");
    site.mount(&["--fsync", "bucket"]);
    write_keys(&site, "aws_session_token = second");
    *valid.lock() = "second";
    write_and_sync(&site.path("file"), b"content").unwrap();
    site.remount(&[]);
    assert_holds(&site.path("file"), b"content");
}

#[test]
fn keys_from_a_process_are_renewed_before_they_expire_and_reach_no_log() {
    if !takes_any_token() {
        return;
    }
    let site = Site::new();
    let keys = site.outside("home/the keys");
    let command = format!("sh -c 'cat \"$0\"; cat \"$0\" >&2' '{}'", keys.display());
    let mut site = with_profile(site, &format!("credential_process = {command}"));
    let issue = |site: &Site, token: &str, life: u64| {
        let expiration = jiff::Timestamp::try_from(
            std::time::SystemTime::now() + std::time::Duration::from_secs(life),
        );
        let keys = serde_json::json!({
            "Version": 1, "AccessKeyId": KEY_ID, "SecretAccessKey": SECRET,
            "SessionToken": token, "Expiration": expiration.unwrap().to_string(),
        });
        replace(site, "home/the keys", keys.to_string());
    };
    let last = Arc::new(Mutex::new(String::new()));
    let noted = last.clone();
    site.proxy.set(move |request| {
        *noted.lock() = header(request, "x-amz-security-token").into();
        Fault::None
    });
    site.set("DEDUPFS_LOG", "debug");
    issue(&site, "first-token", 1);
    let log = fs::File::create(site.outside("log")).unwrap();
    let mut mount = site.mount_with_log(&["--fsync", "bucket"], log);
    assert_eq!(*last.lock(), "first-token");

    // While the process fails, the keys that the server still takes stay in use.
    fs::remove_file(&keys).unwrap();
    let write = || write_and_sync(&site.path("file"), b"content").unwrap();
    eventually("the failure is logged", || {
        write();
        let log = fs::read_to_string(site.outside("log")).unwrap();
        log.contains("keys were not renewed")
    });
    issue(&site, "second-token", 3600);
    eventually("the new keys are used", || {
        write();
        *last.lock() == "second-token"
    });
    site.unmount();
    assert!(mount.wait().unwrap().success());
    for secret in [KEY_ID, SECRET, "first-token", "second-token"] {
        let mut holders = files_holding(&site.outside(""), secret.as_bytes());
        holders.retain(|path| *path != keys);
        assert!(holders.is_empty(), "{holders:?}");
    }
}

#[test]
fn a_bad_profile_is_explained_before_any_request_and_never_quoted() {
    let answer = |more: &str| {
        let keys = r#""Version":1,"SecretAccessKey":"hush""#;
        format!("credential_process = echo '{{{keys},{more}}}'")
    };
    for (settings, expected) in [
        ("", "has no keys"),
        ("[hush", "on line 2"),
        ("aws_secret_access_key = hush", "needs both"),
        ("sso_session = hush", "session not found"),
        (
            "role_arn = hush\nmfa_serial = hush",
            "does not read mfa_serial",
        ),
        ("role_arn = hush\nsource_profile = offsite", "in a loop"),
        (
            "role_arn = hush\ncredential_source = Ec2InstanceMetadata",
            "needs --instance-credentials",
        ),
        ("endpoint_url = http://a:hush@127.0.0.1:1", "endpoint_url"),
        ("credential_process = /no/hush", "cannot be run"),
        ("credential_process = echo 'hush", "not closed"),
        ("credential_process = echo hush", "does not print JSON"),
        (
            "credential_process = sh -c 'echo hush >&2; exit 3'",
            "failed with",
        ),
        ("credential_process = sleep 60", "has not ended"),
        (&answer(r#""AccessKeyId":"hush hush""#), "is malformed"),
        (
            &answer(r#""AccessKeyId":"a","Expiration":"hush""#),
            "Expiration",
        ),
    ] {
        let site = with_profile(Site::new(), settings);
        let requests = site.proxy.record();
        let timeout = if settings.contains("sleep") {
            "1s"
        } else {
            "30s"
        };
        let message = site.mount_refused(&["--remote-timeout", timeout]);
        assert!(
            message.contains(expected) && !message.contains("hush"),
            "{message}"
        );
        assert!(requests.lock().is_empty() && !site.store.exists());
    }
}

#[test]
fn signals_reach_a_credential_process_and_a_mount_that_waits_for_its_bucket() {
    let site = Site::new();
    let (keys, mask) = (site.outside("keys"), site.outside("mask"));
    let answer =
        serde_json::json!({ "Version": 1, "AccessKeyId": KEY_ID, "SecretAccessKey": SECRET });
    fs::write(&keys, answer.to_string()).unwrap();
    // A shell would unblock them by itself.
    let (keys, script) = (keys.display(), format!("/^SigBlk/w {}", mask.display()));
    let command = format!("sed -n -e '{script}' -e /^{{/p /proc/self/status '{keys}'");
    let site = with_profile(site, &format!("credential_process = {command}"));
    let (asked, was_asked) = std::sync::mpsc::channel();
    site.proxy.set(move |_| {
        let _ = asked.send(());
        Fault::Answer(503, "SlowDown")
    });
    let mount = "mount store mnt --foreground --remote S3 --remote-timeout 1m";
    let mut mount = site.command(&site.words(mount)).spawn().unwrap();
    was_asked
        .recv_timeout(std::time::Duration::from_secs(60))
        .unwrap();
    kill(Pid::from_raw(mount.id() as i32), Signal::SIGTERM).unwrap();
    assert_eq!(mount.wait().unwrap().signal(), Some(Signal::SIGTERM as i32));
    assert_eq!(
        fs::read_to_string(mask).unwrap(),
        "SigBlk:\t0000000000000000\n"
    );
}

#[test]
fn a_directory_goes_on_asking_for_server_side_encryption() {
    let mut site = Site::new();
    let asked = Arc::new(Mutex::new(Vec::new()));
    let noted = asked.clone();
    if !takes_any_token() {
        return;
    }
    site.proxy.set(move |request| {
        if request.method == "PUT" {
            noted
                .lock()
                .push(header(request, "x-amz-server-side-encryption").to_owned());
        }
        Fault::None
    });
    site.set("AWS_SERVER_SIDE_ENCRYPTION", "aws:kms");
    site.ok(&site.words("init store --remote S3"));
    site.unset("AWS_SERVER_SIDE_ENCRYPTION");
    asked.lock().clear();
    site.ok(&["snapshot", "create", "store", "one"]);
    asked.lock().dedup();
    assert_eq!(*asked.lock(), ["aws:kms"]);
}
