//! The sizes of packs do not tell what they hold.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;

use dedupfs::base::memory::Memory;
use dedupfs::crypto::Password;
use dedupfs::disk::LocalDisk;
use dedupfs::pack::Location;
use dedupfs::pack::record::Head;
use dedupfs::store::{Backend, Options, Store, StoreConfig};

use crate::support::*;

/// The records of each pack, of a store that is not mounted.
fn packs_of(site: &Site) -> Vec<Vec<(Location, Head)>> {
    let disk = LocalDisk::peek(&site.store).unwrap();
    let keys = StoreConfig::read(&disk).unwrap().keys.unwrap();
    let password = Password::new(PASSWORD.as_bytes()).unwrap();
    disk.set_cipher(Arc::new(keys.unlock(&password).unwrap()));
    let options = Options::new(false, Memory::default_for(1 << 20));
    let store = Store::open(Backend::local(Arc::new(disk)), options).unwrap();
    let records_of = |pack: dedupfs::pack::PackId| {
        let mut scan = store.packs().scan(pack.start()).unwrap();
        let records = std::iter::from_fn(|| scan.next_sound().unwrap());
        records.map(|(at, record)| (at, record.head)).collect()
    };
    let packs = store.packs().list().unwrap();
    packs.into_iter().map(records_of).collect()
}

#[test]
fn one_small_file_gives_other_sizes_in_each_store() {
    let size_in_new_store = |_| {
        let site = Site::mounted(&[]);
        fs::write(site.path("file"), noise(1, 3000)).unwrap();
        site.unmount();
        site.packs()[0].metadata().unwrap().len()
    };
    let sizes: BTreeSet<u64> = (0..5).map(size_in_new_store).collect();
    assert!(sizes.len() > 1, "{sizes:?}");
}

#[test]
fn full_packs_end_at_other_chunks_in_each_store_and_padding_costs_a_hundredth_at_most() {
    let source = Site::mounted(&[]);
    let film = noise(1, 40 << 20);
    fs::write(source.path("film"), &film).unwrap();
    source.ok(&["snapshot", "create", "mnt", "s"]);
    let mut ends = BTreeSet::new();
    // Two stores may agree by chance, and five will not.
    for round in 0..5 {
        let site = Site::new();
        source.ok(&["push", "mnt", site.store.to_str().unwrap()]);
        let packs = packs_of(&site);
        for records in &packs {
            let (last, head) = records.last().unwrap();
            assert_eq!(*head, Head::Padding);
            assert!(u64::from(last.len) <= (last.at.offset / 100).max(4096));
        }
        let full = packs.iter().map(|records| records.last().unwrap().0);
        ends.insert(full.map(|padding| padding.at.offset).max());
        if ends.len() > 1 {
            site.assert_clean();
            // Padding is no reason to rewrite a pack.
            site.ok(&["gc", "store"]);
            assert_eq!(packs_of(&site)[0], packs[0]);
            site.mount(&[]);
            return assert_holds(&site.path(".snapshots/s/film"), &film);
        }
        assert!(round < 4, "all end at {ends:?}");
    }
}

#[test]
fn the_optimizer_ends_its_groups_at_other_chunks_in_each_store() {
    let text = prose(1, 9 << 20);
    let groups_in_new_store = || -> Vec<usize> {
        let site = Site::mounted(&["--chunk-size", "8K", "--no-delta"]);
        fs::write(site.path("text"), &text).unwrap();
        site.ok(&["optimize", "mnt", "--level", "4"]);
        site.unmount();
        let heads = packs_of(&site).into_iter().flatten();
        let members = heads.map(|(_, head)| head.chunks().len());
        members.filter(|&count| count > 100).collect()
    };
    let first = groups_in_new_store();
    assert!(first.len() > 1, "{first:?}");
    assert!((0..4).any(|_| groups_in_new_store() != first));
}
