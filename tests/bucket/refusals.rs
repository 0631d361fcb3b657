//! Answers of a server that must not be taken for an outage, or for a missing object.

use std::collections::HashSet;
use std::fs;

use crate::Site;
use crate::bucket::proxy::{Fault, Request};
use crate::support::*;

fn has_header(request: &Request, start: &str) -> bool {
    request
        .headers
        .iter()
        .any(|(name, _)| name.starts_with(start))
}

#[test]
fn a_conditional_put_that_meets_a_conflict_is_sent_again() {
    let site = Site::new();
    let mut refused = HashSet::new();
    site.proxy.set(move |request| {
        let is_conditional = request.method == "PUT" && has_header(request, "if-");
        // Every other attempt for each object.
        if is_conditional && !refused.remove(&request.target) {
            refused.insert(request.target.clone());
            return Fault::Answer(409, "ConditionalRequestConflict");
        }
        Fault::None
    });
    let data = noise(1, 2_000_000);
    site.mount(&["--fsync", "bucket"]);
    crate::bucket::site::write_and_sync(&site.path("file"), &data).unwrap();
    site.remount(&[]);
    assert_holds(&site.path("file"), &data);
}

#[test]
fn object_lock_is_named_and_the_advice_works() {
    let mut site = Site::new();
    site.proxy.set(|request| {
        if request.method == "PUT" && !has_header(request, "x-amz-checksum-") {
            let why = "Content-MD5 OR x-amz-checksum- HTTP header is required for Put Object requests with Object Lock parameters";
            return Fault::Explain(400, "InvalidRequest", why);
        }
        Fault::None
    });
    let message = site.mount_refused(&[]);
    assert!(
        message.contains("Object Lock") && message.contains("AWS_CHECKSUM_ALGORITHM=sha256"),
        "{message}"
    );
    site.set("AWS_CHECKSUM_ALGORITHM", "sha256");
    site.mount(&[]);
    fs::write(site.path("file"), "kept").unwrap();
    site.remount(&[]);
    assert_holds(&site.path("file"), b"kept");
}

#[test]
fn an_archived_object_is_named_and_is_not_damage() {
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), noise(1, 2_000_000)).unwrap();
    site.remount(&[]);
    site.proxy.set(|request| match request.is("GET", ".pack") {
        true => Fault::Answer(403, "InvalidObjectState"),
        false => Fault::None,
    });
    let message = site.refused(&["fsck", "--data", "mnt"], 8);
    assert!(message.contains(".pack is archived"), "{message}");
    site.proxy.heal();
    site.assert_clean();
}

#[test]
fn a_mistyped_prefix_is_announced_and_can_be_forbidden() {
    let site = Site::new();
    let mount = ["mount", "store", "mnt", "--remote", &site.remote];
    assert!(
        site.mount_refused(&["--must-exist"])
            .contains("holds no dedupfs store")
    );
    assert!(site.objects("").is_empty() && !site.store.exists());
    assert!(site.notes(&mount).contains("made a new store at s3://"));
    site.unmount();
    // A new directory for it is not a new store.
    let other = site.elsewhere();
    assert_eq!(other.notes(&[&mount[..], &["--must-exist"]].concat()), "");
}
