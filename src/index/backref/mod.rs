//! Backward referencing: no table, only the tags of all chunks in the order of their ids. Each
//! batch of new fingerprints is compared with all of them.

mod list;
mod scan;

use std::io;

use parking_lot::RwLock;

use super::ChunkId;
use crate::fingerprint::Fingerprint;
use list::{List, tag_of};

pub struct Backref {
    list: RwLock<List>,
}

impl Backref {
    pub fn new() -> Backref {
        Backref { list: RwLock::default() }
    }

    pub fn insert(&self, fingerprint: &Fingerprint, id: ChunkId) -> io::Result<()> {
        self.list.write().push(tag_of(fingerprint), id)
    }

    pub fn remove(&self, fingerprint: &Fingerprint, id: ChunkId) {
        self.list.write().remove(tag_of(fingerprint), id);
    }

    pub fn candidates(&self, batch: &[Fingerprint], since: ChunkId) -> Vec<(usize, ChunkId)> {
        let wanted: Vec<u32> = batch.iter().map(tag_of).collect();
        let list = self.list.read();
        let start = list.position_of(since);
        let tags = &list.tags()[start..];
        let places = scan::places(tags, &wanted);

        let mut by_tag: Vec<(u32, usize)> = wanted.into_iter().zip(0..).collect();
        by_tag.sort_unstable();
        let mut found = Vec::new();
        for place in places {
            let first = by_tag.partition_point(|&(tag, _)| tag < tags[place]);
            let equal = by_tag[first..].iter().take_while(|it| it.0 == tags[place]);
            found.extend(equal.map(|&(_, position)| (position, list.id_at(start + place))));
        }
        found
    }

    pub fn memory_bytes(&self) -> usize {
        self.list.read().memory_bytes()
    }
}
