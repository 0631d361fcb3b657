//! The renewals of a writer's lease.

use std::fs::{self, File};

use crate::Site;
use crate::bucket::proxy::Fault;
use crate::bucket::server::server;
use crate::bucket::site::write_and_sync;
use crate::support::*;

/// With these the lease starts at two seconds.
const QUICK: [&str; 4] = ["--remote-timeout", "4", "--fsync", "bucket"];
const LEAST_MILLIS: u64 = 2000;

/// How long a root tells other writers to wait, read as every version reads it.
fn lease_millis(root: &[u8]) -> u64 {
    type Start<'a> = (&'a str, u64, u64, Option<(&'a str, u64)>);
    let ((_settings, _epoch, _claim, writer), _) =
        postcard::take_from_bytes::<Start>(root).unwrap();
    writer.map_or(0, |(_host, millis)| millis)
}

#[test]
fn an_idle_writer_announces_a_longer_lease_and_still_keeps_others_out() {
    let site = Site::mounted(&QUICK);
    let name = format!("{}/root", site.prefix.0);
    eventually("the lease has grown", || {
        lease_millis(&server().get(&name)) > 2 * LEAST_MILLIS
    });
    assert!(
        site.elsewhere()
            .mount_refused(&[])
            .contains("has a writer already")
    );

    let (announce, announced) = std::sync::mpsc::channel();
    site.proxy.set(move |request| {
        if request.is("PUT", "/root") {
            let _ = announce.send(lease_millis(&request.body));
        }
        Fault::None
    });
    write_and_sync(&site.path("file"), b"busy again").unwrap();
    assert_eq!(announced.try_iter().min(), Some(LEAST_MILLIS));
}

#[test]
fn every_refused_renewal_is_logged_and_shown_until_one_works() {
    let site = Site::new();
    let log = || fs::read_to_string(site.outside("log")).unwrap();
    let mut mount = site.mount_with_log(&QUICK, File::create(site.outside("log")).unwrap());
    site.await_publishing();
    site.proxy.set(|_| Fault::Answer(400, "ExpiredToken"));
    eventually("two refusals are logged", || {
        let is_refusal =
            |line: &&str| line.contains("not renewed") && line.contains("ExpiredToken");
        log().lines().filter(is_refusal).count() >= 2
    });
    let report = site.report();
    assert_eq!(report["reachable"], false);
    assert!(
        report["renewal_error"]
            .as_str()
            .unwrap()
            .contains("ExpiredToken")
    );
    assert!(site.ok(&["stats", "mnt"]).contains("ExpiredToken"));

    site.proxy.heal();
    eventually("it is renewed", || site.report()["reachable"] == true);
    assert!(site.report()["renewal_error"].is_null());
    site.unmount();
    assert!(mount.wait().unwrap().success());
}
