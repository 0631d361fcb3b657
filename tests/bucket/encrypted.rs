//! An encrypted store in a bucket.

use std::fs;
use std::net::TcpListener;

use dedupfs::crypto::{Password, Place, frame};
use dedupfs::store::StoreConfig;

use crate::bucket::server::server;
use crate::bucket::site::{Site, write_and_sync};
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

/// A mounted writer with the passwords `stayer` and `leaver`.
fn writer_with_leaver() -> Site {
    let writer = with_password(Site::new(), "stayer");
    writer.mount(&["--encrypt"]);
    fs::write(writer.outside("leaver"), "leaver").unwrap();
    writer.ok(&["key", "add", "mnt", "--new-password-file", "leaver"]);
    write_and_sync(&writer.path("early"), &noise(1, 50_000)).unwrap();
    // Nothing is then left to be uploaded.
    writer.unmount();
    writer.mount(&[]);
    writer
}

#[test]
fn after_a_removal_readers_follow_the_new_key_unless_the_password_was_theirs() {
    let writer = writer_with_leaver();
    let keys = StoreConfig::parse(writer.ok(&["key", "export", "mnt"]).as_bytes());
    let password = Password::new(b"leaver").unwrap();
    let old = keys.unwrap().keys.unwrap().unlock(&password).unwrap();
    let [stayer, leaver, idle] = ["stayer", "leaver", "stayer"].map(|password| {
        let reader = with_password(writer.elsewhere(), password);
        reader.mount(&["--read-only"]);
        reader
    });
    idle.unmount();
    writer.ok(&["key", "remove", "mnt", "--password-file", "leaver"]);
    writer.await_publishing();
    let before = writer.objects("");
    write_and_sync(&writer.path("later"), &noise(2, 50_000)).unwrap();
    writer.unmount();

    // Whether the old key opens the first record of a pack, or the first blob of a bundle.
    let opens = |name: &String| {
        let number = name.rsplit(['/', '.']).nth(1).unwrap().parse().unwrap();
        let bytes = server().get(name);
        let (pack, bundle, offset) = (number, number, 0);
        if name.ends_with(".rows") {
            let place = Place::Blob { bundle, offset };
            return (0..=bytes.len()).any(|len| old.opened(place, &bytes[..len]).is_some());
        }
        frame::lengths(&old, &bytes, bytes.len() as u64).any(|len| {
            let place = Place::Record { pack, offset };
            frame::open(&old, place, &mut bytes[..len].to_vec()).is_some()
        })
    };
    for directory in ["packs/", "rows/"] {
        let names = writer.objects(directory).into_keys();
        let (older, newer): (Vec<_>, Vec<_>) = names.partition(|name| before.contains_key(name));
        assert!(older.iter().any(opens), "{older:?}");
        assert!(!newer.is_empty() && !newer.iter().any(opens), "{newer:?}");
    }

    eventually("the reader follows", || stayer.path("later").exists());
    assert_holds(&stayer.path("later"), &noise(2, 50_000));
    // What it has fetched is sealed with the new key in its own directory too.
    let database = fs::read(stayer.store.join("meta.redb")).unwrap();
    assert_eq!(old.opened(Place::Page(0), &database[4096..][..512]), None);
    assert!(!leaver.path("later").exists());
    leaver.unmount();
    assert!(
        leaver
            .mount_refused(&["--read-only"])
            .contains("has a new key")
    );

    idle.mount(&[]);
    assert_holds(&idle.path("early"), &noise(1, 50_000));
    assert_holds(&idle.path("later"), &noise(2, 50_000));
    idle.remount(&[]);
    idle.assert_clean();
}

#[test]
fn a_push_refuses_a_root_from_before_a_removal() {
    let writer = writer_with_leaver();
    writer.unmount();
    let root = format!("{}/root", writer.prefix.0);
    let old_root = server().get(&root);
    writer.ok(&["key", "remove", "store", "--password-file", "leaver"]);
    writer.ok(&["init", "source", "--encrypt"]);
    writer.ok(&["snapshot", "create", "source", "s"]);
    let push = ["push", "source", &writer.remote, "--encrypt"];
    writer.ok(&push);
    server().put(&root, old_root);
    assert!(
        writer
            .refused(&push, 1)
            .contains("before a password was removed")
    );
}

#[test]
fn a_directory_from_before_a_removal_neither_repairs_nor_writes_without_the_newest_root() {
    for is_lost in [true, false] {
        let stale = writer_with_leaver();
        stale.unmount();
        let root = format!("{}/root", stale.prefix.0);
        let old_root = server().get(&root);
        let writer = with_password(stale.elsewhere(), "stayer");
        writer.mount(&[]);
        writer.ok(&["key", "remove", "mnt", "--password-command", "echo leaver"]);
        fs::write(writer.path("later"), noise(2, 50_000)).unwrap();
        fs::write(stale.outside("keys"), writer.ok(&["key", "export", "mnt"])).unwrap();
        writer.unmount();
        match is_lost {
            true => server().delete(&root),
            false => server().put(&root, old_root),
        }

        let objects = stale.objects("");
        let output = stale.run(&["fsck", "--repair", "store"]);
        for message in [
            String::from_utf8(output.stderr).unwrap(),
            stale.mount_refused(&["--take-over"]),
        ] {
            assert!(
                message.contains("before a password was removed"),
                "{message}"
            );
        }
        assert_eq!(stale.objects(""), objects);

        stale.ok(&["key", "import", "store", "keys"]);
        let (code, report) = stale.json(&["fsck", "--repair", "store"]);
        assert_eq!(code, 1, "{report}");
        let leaver = with_password(stale.elsewhere(), "leaver");
        assert!(leaver.mount_refused(&[]).contains("password is wrong"));
        let stayer = with_password(stale.elsewhere(), "stayer");
        stayer.mount(&[]);
        assert_holds(&stayer.path("early"), &noise(1, 50_000));
        assert_holds(&stayer.path("later"), &noise(2, 50_000));
    }
}
