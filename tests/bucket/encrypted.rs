//! An encrypted store in a bucket.

use std::fs;
use std::net::TcpListener;

use crate::bucket::server::server;
use crate::bucket::site::Site;
use crate::support::secrets::*;
use crate::support::*;

fn with_password(mut site: Site, password: &str) -> Site {
    site.set("DEDUPFS_PASSWORD_COMMAND", &format!("echo {password}"));
    site
}

#[test]
fn neither_the_bucket_nor_a_cache_shows_anything_and_readers_share_caches() {
    let writer = with_password(Site::new(), "first");
    writer.mount(&["--encrypt"]);
    let secrets = write_secrets(&writer, 0);
    let text = prose(1, 3_000_000);
    fs::write(writer.path("text"), &text).unwrap();
    assert!(
        writer
            .notes(&["optimize", "mnt"])
            .contains("this downloads up to")
    );
    fs::write(writer.outside("second"), "second").unwrap();
    writer.ok(&["key", "add", "mnt", "--new-password-file", "second"]);
    writer.unmount();

    assert!(
        writer
            .elsewhere()
            .mount_refused(&[])
            .contains("it is encrypted")
    );
    assert!(
        with_password(writer.elsewhere(), "third")
            .mount_refused(&[])
            .contains("password is wrong")
    );
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string();
    let readers = ["--peer-listen", "--peer"].map(|flag| {
        let reader = with_password(writer.elsewhere(), "second");
        fs::write(reader.outside("secret"), "sixteen characters or more").unwrap();
        reader.mount(&[
            "--read-only",
            "--peer-secret-file",
            "secret",
            flag,
            &address,
        ]);
        assert_holds(&reader.path("text"), &text);
        reader
    });
    assert!(readers[1].figure("from_peers_bytes") > 0);

    let objects: Vec<_> = writer
        .objects("")
        .keys()
        .map(|name| server().get(name))
        .collect();
    let zstd_frame = b"\x28\xb5\x2f\xfd".to_vec();
    for secret in &secrets {
        assert!(!objects.iter().any(|object| holds(object, secret)));
        for site in [&writer, &readers[0], &readers[1]] {
            assert_eq!(
                files_holding(&site.store, secret),
                [""; 0].map(std::path::PathBuf::from)
            );
        }
    }
    assert!(objects.len() > 3 && !objects.iter().any(|object| object.starts_with(&zstd_frame)));
}

#[test]
fn every_directory_of_a_bucket_follows_its_passwords_and_none_sets_them_back() {
    let writer = with_password(Site::new(), "first");
    writer.mount(&["--encrypt"]);
    writer.unmount();
    let other = with_password(writer.elsewhere(), "first");
    other.mount(&[]);
    other.unmount();
    fs::write(
        other.outside("exported"),
        other.ok(&["key", "export", "store"]),
    )
    .unwrap();
    fs::write(writer.outside("second"), "second").unwrap();
    writer.ok(&["key", "add", "store", "--new-password-file", "second"]);
    let second = ["--password-command", "echo second"];
    other.mount(&[&["--read-only"], &second[..]].concat());
    other.unmount();
    for _ in 0..3 {
        other.ok(&["key", "import", "store", "exported"]);
    }
    other.mount(&[]);
    other.unmount();
    writer.elsewhere().mount(&second);
}
