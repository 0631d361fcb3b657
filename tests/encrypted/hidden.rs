//! Nothing that is stored can be read without the key, and all can be read with it and the manual.

use std::fs;
use std::process::Command;

use crate::support::secrets::*;
use crate::support::*;

#[test]
fn no_file_holds_what_was_written_though_those_of_a_plain_store_do() {
    for is_encrypted in [true, false] {
        let mut site = Site::new();
        if !is_encrypted {
            site.drop_password();
        }
        let mount = [
            &[
                "mount",
                "--foreground",
                "store",
                "mnt",
                "--chunk-size",
                "8K",
            ][..],
            &["--encrypt"][..is_encrypted.into()],
        ];
        let mut mount = site.command(&mount.concat()).spawn().unwrap();
        eventually("the mount answers", || site.is_mounted());
        let mut secrets = write_secrets(&site, 0);
        // Enough chunks for the index to have a file.
        fs::write(site.path("bulk"), noise(99, 40 << 20)).unwrap();
        site.ok(&["gc", "mnt"]);
        secrets.extend(write_secrets(&site, 1));
        mount.kill().unwrap();
        mount.wait().unwrap();
        assert!(site.store.join("index").read_dir().unwrap().count() > 0);
        for secret in &secrets {
            let files = files_holding(&site.store, secret);
            assert_eq!(files.is_empty(), is_encrypted, "{secret:?} in {files:?}");
        }
        assert_eq!(
            fs::read(&site.packs()[0]).unwrap().starts_with(b"\xddRec"),
            !is_encrypted
        );
        site.assert_clean();
    }
}

#[test]
fn a_script_that_follows_the_manual_decrypts_a_record() {
    let site = Site::mounted(&[]);
    let assert_decrypts = |password: &str, pack: usize, content: &[u8]| {
        let project = env!("CARGO_MANIFEST_DIR");
        let output = Command::new(format!("{project}/target/moto/bin/python"))
            .arg(format!("{project}/tests/encrypted/decrypt.py"))
            .arg(&site.store)
            .args([password, &pack.to_string()])
            .output()
            .unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.stdout.ends_with(content), "{errors}");
    };
    fs::write(site.path("file"), noise(1, 3000)).unwrap();
    site.unmount();
    assert_decrypts(PASSWORD, 1, &noise(1, 3000));

    for name in ["second", "third"] {
        fs::write(site.outside(name), name).unwrap();
        site.ok(&["key", "add", "store", "--new-password-file", name]);
    }
    site.ok(&["key", "remove", "store"]);
    site.ok(&["key", "remove", "store", "--password-file", "second"]);
    let next_pack = site.packs().len() + 1;
    site.mount(&["--password-file", "third"]);
    fs::write(site.path("later"), noise(2, 3000)).unwrap();
    site.unmount();
    assert_decrypts("third", 1, &noise(1, 3000));
    assert_decrypts("third", next_pack, &noise(2, 3000));
}

#[test]
fn a_lost_database_is_rebuilt_from_the_packs() {
    let site = Site::mounted(&[]);
    let first = prose(1, 3_000_000);
    let later = edited(&first, 2, 5000);
    fs::write(site.path("first"), &first).unwrap();
    fs::write(site.path("later"), &later).unwrap();
    site.ok(&["optimize", "mnt"]);
    site.unmount();
    fs::remove_file(site.store.join("meta.redb")).unwrap();
    assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
    site.mount(&[]);
    assert_holds(&site.path("later"), &later);
    assert!(site.stat("difference_chunks") > 20);
}

#[test]
fn settings_that_say_plain_or_were_changed_are_not_believed() {
    let site = Site::mounted(&[]);
    fs::write(site.path("file"), noise(1, 3000)).unwrap();
    site.unmount();
    let keys = site.ok(&["key", "export", "store"]);
    fs::write(site.outside("keys"), &keys).unwrap();
    let sound = dedupfs::store::StoreConfig::parse(keys.as_bytes()).unwrap();
    let mut changed = sound.clone();
    changed.settings.delta = false;
    changed.generation += 1;
    let plain = dedupfs::store::StoreConfig {
        keys: None,
        ..changed.clone()
    };
    for forged in [changed, plain.clone()] {
        fs::write(site.store.join("dedupfs.json"), forged.to_text().unwrap()).unwrap();
        assert!(
            site.refused(&["mount", "store", "mnt"], 1)
                .contains("dedupfs.json is damaged")
        );
        assert_eq!(site.json(&["fsck", "--repair", "store"]).0, 1);
        assert_eq!(site.ok(&["key", "export", "store"]), keys);
    }
    for name in ["dedupfs.json", "packs/dedupfs.json"] {
        fs::write(site.store.join(name), plain.to_text().unwrap()).unwrap();
    }
    let refusal = site.run(&["mount", "store", "mnt"]);
    assert_eq!(refusal.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("is not encrypted"));
    assert!(
        site.refused(&["fsck", "--repair", "store"], 8)
            .contains("key import")
    );
    site.ok(&["key", "import", "store", "keys"]);
    site.mount(&[]);
    assert_holds(&site.path("file"), &noise(1, 3000));
}
