//! Bundles: objects that hold many small blobs of metadata, each compressed and named by its hash.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::address::Object;
use super::client::Client;
use super::error::Error;
use crate::store::Result;

const BUNDLE: usize = 4 << 20;
/// Blobs that are closer than this are fetched in one request.
const GAP: u32 = 256 << 10;
const PARALLEL: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub bundle: u64,
    offset: u32,
    pub len: u32,
    /// The size and the BLAKE3 hash of the bytes before compression.
    size: u32,
    pub hash: [u8; 32],
}

/// Uploads those blobs that the bucket does not have.
pub struct Bundler<'a> {
    client: &'a Client,
    /// The size of each bundle in the bucket, or on its way there.
    sizes: &'a mut BTreeMap<u64, u64>,
    next: &'a mut u64,
    reusable: HashMap<[u8; 32], Blob>,
    open: Vec<u8>,
}

impl<'a> Bundler<'a> {
    pub fn new(
        client: &'a Client,
        sizes: &'a mut BTreeMap<u64, u64>,
        next: &'a mut u64,
        reusable: impl Iterator<Item = Blob>,
    ) -> Bundler<'a> {
        let reusable = reusable.map(|blob| (blob.hash, blob)).collect();
        Bundler {
            client,
            sizes,
            next,
            reusable,
            open: Vec::new(),
        }
    }

    pub fn may_reuse(&self, blob: &Blob) -> bool {
        self.reusable.contains_key(&blob.hash)
    }

    pub fn add(&mut self, bytes: &[u8]) -> Result<Blob> {
        let hash = *blake3::hash(bytes).as_bytes();
        if let Some(&blob) = self.reusable.get(&hash) {
            return Ok(blob);
        }
        let packed = zstd::bulk::compress(bytes, 1)?;
        let [offset, len, size] = [&self.open[..], &packed, bytes].map(|it| it.len() as u32);
        let blob = Blob {
            bundle: *self.next,
            offset,
            len,
            size,
            hash,
        };
        self.open.extend(packed);
        if self.open.len() >= BUNDLE {
            self.flush()?;
        }
        Ok(blob)
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.open.is_empty() {
            return Ok(());
        }
        // A put that fails may arrive all the same, so its number is spent.
        let (number, bytes) = (*self.next, std::mem::take(&mut self.open));
        *self.next += 1;
        self.sizes.insert(number, bytes.len() as u64);
        Ok(self.client.create(Object::Bundle(number), bytes.into())?)
    }
}

/// Visits each blob's verified bytes, with its position in `blobs`, in no particular order.
pub fn fetch(
    client: &Client,
    blobs: &[Blob],
    mut visit: impl FnMut(usize, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut sorted: Vec<(usize, Blob)> = blobs.iter().copied().enumerate().collect();
    sorted.sort_by_key(|(_, blob)| (blob.bundle, blob.offset));
    let end_of = |blob: &Blob| u64::from(blob.offset) + u64::from(blob.len);
    let runs = sorted.chunk_by(|(_, a), (_, b)| {
        a.bundle == b.bundle && u64::from(b.offset) < end_of(a) + u64::from(GAP)
    });
    let get = |run: &[(usize, Blob)]| {
        let (first, last) = (run[0].1, run[run.len() - 1].1);
        client.get_range(
            Object::Bundle(first.bundle),
            first.offset.into()..end_of(&last),
        )
    };
    for runs in runs.collect::<Vec<_>>().chunks(PARALLEL) {
        for (run, (bytes, _)) in runs.iter().zip(super::side_by_side(runs, |run| get(run))?) {
            for (at, blob) in *run {
                let packed = bytes.get((blob.offset - run[0].1.offset) as usize..);
                let unpacked = packed.and_then(|packed| blob.unpack(packed));
                let damaged = || Error::Damaged(Object::Bundle(blob.bundle).name());
                visit(*at, &unpacked.ok_or_else(damaged)?)?;
            }
        }
    }
    Ok(())
}

impl Blob {
    fn unpack(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let bytes = zstd::bulk::decompress(bytes.get(..self.len as usize)?, self.size as usize);
        bytes.ok().filter(|bytes| blake3::hash(bytes) == self.hash)
    }
}
