//! `estimate` foretells what a real store takes.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::*;

#[test]
fn it_is_within_five_percent_of_a_store_with_duplicates_deltas_and_small_files() {
    let site = Site::mounted(&[]);
    let (source, text) = (site.outside("source"), prose(1, 12_000_000));
    fs::create_dir(&source).unwrap();
    fs::write(source.join("first"), &text).unwrap();
    fs::write(source.join("copy"), &text).unwrap();
    fs::write(source.join("edited"), edited(&text, 2, 5000)).unwrap();
    fs::hard_link(source.join("first"), source.join("link")).unwrap();
    fs::File::create(source.join("sparse"))
        .unwrap()
        .set_len(1 << 40)
        .unwrap();
    for (n, part) in prose(3, 6_000_000).chunks(3000).enumerate() {
        fs::write(source.join(format!("small-{n}")), part).unwrap();
    }
    let (code, estimate) = site.json(&["estimate", "source"]);
    succeed(
        Command::new("cp")
            .arg("-a")
            .arg(&source)
            .arg(&site.mountpoint),
    );
    site.unmount();
    let stats = site.stats();
    assert_eq!(code, 0);
    for key in ["files", "logical_bytes", "unique_bytes"] {
        assert_eq!(estimate[key], stats[key], "{key}");
    }
    let ratio = estimate["stored_bytes"].as_f64().unwrap() / site.disk_usage() as f64;
    assert!((0.95..1.05).contains(&ratio), "{estimate} for {stats}");
    let optimized = site.json(&["optimize", "store"]).1;
    let ratio = estimate["optimized_bytes"].as_f64().unwrap() / site.disk_usage() as f64;
    assert!((0.95..1.05).contains(&ratio), "{estimate} for {optimized}");
}

#[test]
fn an_unreadable_file_is_named_and_skipped() {
    let site = Site::new();
    fs::write(site.path("open"), noise(1, 5000)).unwrap();
    fs::write(site.path("secret"), noise(2, 7000)).unwrap();
    fs::set_permissions(site.path("secret"), fs::Permissions::from_mode(0o000)).unwrap();
    succeed(Command::new("cp").arg(PROGRAM).arg(site.outside("dedupfs")));
    let mut command = Command::new(site.outside("dedupfs"));
    if nix::unistd::geteuid().is_root() {
        command.uid(65534).gid(65534);
    }
    let output = command
        .args(["estimate", "--json", "."])
        .current_dir(&site.mountpoint)
        .output()
        .unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (&report["logical_bytes"], &report["skipped"][0]),
        (&5000.into(), &"./secret".into())
    );
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("./secret: permission denied")
    );
}
