//! A tree with one of everything, and a description of a tree that leaves nothing out.

use std::fs;
use std::sync::Arc;

use dedupfs::base::memory::Memory;
use dedupfs::disk::LocalDisk;
use dedupfs::meta::RowsExt;
use dedupfs::store::image::{children, metadata_backup};
use dedupfs::store::{Backend, Options, Store};

use crate::support::*;

pub fn fill(site: &Site) {
    let text = prose(1, 9_000_000);
    fs::write(site.path("text"), &text).unwrap();
    fs::write(site.path("later"), edited(&text[..2_000_000], 2, 9000)).unwrap();
    site.sh(r#"
        mkdir -p a/b/c many; echo small >a/b/small; : >empty
        ln a/b/small linked; ln -s ../text a/symlink; mkfifo fifo
        cp text clone; printf patch | dd of=clone bs=1 seek=5000 conv=notrunc status=none
        truncate -s 9M sparse; head -c 50000 text >>sparse; truncate -s 20M sparse
        echo odd >"$(printf 'caf\xe9 \n-')"
        for n in $(seq 700); do echo "$n" >"many/$n"; done
        setfattr -n user.colour -v blue text .; setfacl -m u:1234:r later; setfacl -dm g:77:rx a
        chmod 2750 a/b; chmod 751 .; touch -d '1961-04-12 06:07:00.123456789 UTC' a/b/small a
        if [ "$(id -u)" = 0 ]; then chown 1234:77 later; mknod device c 1 3; fi
    "#);
}

/// `directory` is relative to the mount's root.
pub fn describe(site: &Site, directory: &str) -> String {
    site.sh(&format!(
        r#"cd '{directory}'
        find . -printf '%p %y %m %U %G %n %s %b %T@ %l\n' | sort | cat -v
        find . -type f -print0 | sort -z | xargs -0r cksum | cat -v
        find . -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex | cat -v
        find . -type c -print0 | xargs -0r stat -c %t:%T"#
    ))
}

pub fn snapshot(site: &Site, name: &str) {
    site.ok(&["snapshot", "create", "store", name]);
}

pub fn names(site: &Site) -> Vec<String> {
    let (_, listed) = site.json(&["snapshot", "list", "store"]);
    let all = listed["snapshots"].as_array().unwrap().iter();
    all.map(|snapshot| snapshot["name"].as_str().unwrap().to_owned())
        .collect()
}

/// Flips the first of these bytes where a pack first has them.
pub fn damage_bytes(site: &Site, bytes: &[u8]) {
    site.drop_parity();
    let found = site.packs().into_iter().find_map(|pack| {
        let offset = memchr::memmem::find(&fs::read(&pack).unwrap(), bytes)?;
        Some((pack, offset as u64))
    });
    let (pack, offset) = found.unwrap();
    flip_byte(&pack, offset);
}

/// Damages the leaf of the metadata backup that has this name. The store is not mounted.
pub fn damage_leaf(site: &Site, name: &[u8]) {
    site.drop_parity();
    let disk = LocalDisk::lock(&site.store, false).unwrap().unwrap();
    let options = Options::new(false, Memory::default_for(1 << 20));
    let store = Store::open(Backend::local(Arc::new(disk)), options).unwrap();
    let root = store.rows().get(&metadata_backup()).unwrap().unwrap();
    let below = |page| {
        children(store.reader(), page)
            .unwrap()
            .into_iter()
            .map(|child| child.page)
    };
    let has_the_name =
        |&leaf: &_| memchr::memmem::find(&store.reader().read(leaf).unwrap(), name).is_some();
    let leaf = below(root).flat_map(below).find(has_the_name).unwrap();
    let end = store
        .reader()
        .descriptor(leaf)
        .unwrap()
        .unwrap()
        .location
        .end();
    flip_byte(
        &site.store.join(format!("packs/{:08}.pack", end.pack.0)),
        end.offset - 1,
    );
}
