//! Backward referencing: no table, only the tags of recent chunks in the order of their ids. Each
//! batch of new fingerprints is compared with all of them, on a GPU or by a vector scan.

mod list;
mod offload;
mod scan;
#[cfg(target_arch = "x86_64")]
mod vector;

use std::io;

use parking_lot::RwLock;

use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::chunk::{Cpu, Device};
use list::{List, tag_of};
pub use offload::Offload;

/// An index that is searched by a scan.
pub struct Backref {
    list: RwLock<List>,
    cpu: Cpu,
    offload: Option<Offload>,
}

impl Backref {
    pub fn new(device: Device) -> Backref {
        let cpu = Cpu::new(device).unwrap_or_else(|_| Cpu::widest());
        Backref {
            list: RwLock::default(),
            cpu,
            offload: Offload::choose(device, cpu),
        }
    }

    pub fn insert(&self, fingerprint: &Fingerprint, id: ChunkId) -> io::Result<()> {
        self.list.write().push(tag_of(fingerprint), id)
    }

    pub fn remove(&self, fingerprint: &Fingerprint, id: ChunkId) {
        self.list.write().remove(tag_of(fingerprint), id);
    }

    pub fn forget_before(&self, id: ChunkId) {
        self.list.write().forget_before(id);
    }

    pub fn candidates(&self, batch: &[Fingerprint], since: ChunkId) -> Vec<(usize, ChunkId)> {
        if batch.is_empty() {
            return Vec::new();
        }
        let mut by_tag: Vec<(u32, usize)> = batch.iter().map(tag_of).zip(0..).collect();
        by_tag.sort_unstable();
        let mut wanted: Vec<u32> = by_tag.iter().map(|&(tag, _)| tag).collect();
        wanted.dedup();

        let list = self.list.read();
        let tags = list.tags();
        let start = list.position_of(since);
        let tail = &tags.all[start..];
        let places = (self.offload.as_ref())
            .and_then(|offload| offload.positions(tags, start, &wanted))
            .unwrap_or_else(|| scan::places(self.cpu, tail, &wanted));

        // Going by the list's own tag drops what was removed since the GPU got its copy.
        let mut found = Vec::new();
        for (place, &tag) in places.iter().filter_map(|&at| Some((at, tail.get(at)?))) {
            let first = by_tag.partition_point(|other| other.0 < tag);
            let equal = by_tag[first..].iter().take_while(|other| other.0 == tag);
            found.extend(equal.map(|&(_, position)| (position, list.id_at(start + place))));
        }
        found
    }

    /// `None` if the CPU is to do it, as when two different fingerprints share a tag.
    pub fn first_equal_on_gpu(&self, batch: &[Fingerprint]) -> Option<Vec<usize>> {
        let offload = self.offload.as_ref()?;
        let first = offload.first_equal(&batch.iter().map(tag_of).collect::<Vec<_>>())?;
        let holds = |(own, &at): (usize, &usize)| at <= own && batch[at] == batch[own];
        first.iter().enumerate().all(holds).then_some(first)
    }

    pub fn device(&self) -> Device {
        match &self.offload {
            Some(offload) if !offload.has_failed() => Device::Gpu,
            _ => self.cpu.device(),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.list.read().memory_bytes()
    }
}
