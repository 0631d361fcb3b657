//! Bundles: objects that hold many small blobs of metadata, each compressed and named by its hash.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::address::{EPOCH, Object};
use super::client::{Client, side_by_side};
use super::error::{self, Error};
use crate::base::Result;
use crate::crypto::{Cipher, Place, fill_with_random};

/// Each bundle of a state but its last has at least this size.
pub const BUNDLE: usize = 4 << 20;
/// Blobs that are closer than this are fetched in one request.
const GAP: u32 = 256 << 10;
const PARALLEL: usize = 4;

/// Where some bytes are in a bundle, and how to know them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub bundle: u64,
    offset: u32,
    pub len: u32,
    /// The size and the BLAKE3 hash of the bytes before compression.
    size: u32,
    pub hash: [u8; 32],
}

/// Where bundles are kept: in a bucket, or for a test in memory.
pub trait Bundles: Send + Sync {
    fn put_bundle(&self, bundle: u64, bytes: Bytes) -> error::Result<()>;
    fn read_bundle(&self, bundle: u64, range: Range<u64>) -> error::Result<Bytes>;

    /// What each blob is sealed with.
    fn cipher(&self) -> Option<&Cipher> {
        None
    }
}

impl Bundles for Client {
    fn cipher(&self) -> Option<&Cipher> {
        self.cipher.as_deref()
    }

    fn put_bundle(&self, bundle: u64, bytes: Bytes) -> error::Result<()> {
        self.create(Object::Bundle(bundle), bytes).map(drop)
    }

    fn read_bundle(&self, bundle: u64, range: Range<u64>) -> error::Result<Bytes> {
        let (bytes, _) = self.get_range(Object::Bundle(bundle), range)?;
        Ok(bytes)
    }
}

/// Gathers blobs into bundles, and uploads those.
pub struct Bundler {
    bundles: Arc<dyn Bundles>,
    /// The number of the open bundle.
    number: u64,
    open: Vec<u8>,
    /// The numbers and sizes of the bundles that were sent, whether or not they arrived.
    sent: Vec<(u64, u64)>,
}

impl Bundler {
    pub fn new(bundles: Arc<dyn Bundles>, epoch: u64) -> Bundler {
        Bundler {
            bundles,
            number: epoch * EPOCH,
            open: Vec::new(),
            sent: Vec::new(),
        }
    }

    pub fn add(&mut self, bytes: &[u8]) -> Result<Blob> {
        let mut packed = zstd::bulk::compress(bytes, 1)?;
        if let Some(cipher) = self.bundles.cipher() {
            packed = cipher.sealed(
                Place::Blob {
                    bundle: self.number,
                    offset: self.open.len() as u64,
                },
                &packed,
            );
        }
        let blob = Blob {
            bundle: self.number,
            offset: self.open.len() as u32,
            len: packed.len() as u32,
            size: bytes.len() as u32,
            hash: blake3::hash(bytes).into(),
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
        let number = self.number;
        let mut bytes = std::mem::take(&mut self.open);
        if let Some(cipher) = self.bundles.cipher() {
            let end = bytes.len();
            bytes.resize(end + cipher.padding(number, end as u64) as usize, 0);
            fill_with_random(&mut bytes[end..]);
        }
        self.sent.push((number, bytes.len() as u64));
        // A put that fails may arrive all the same, so its number is spent.
        self.number += 1;
        Ok(self.bundles.put_bundle(number, bytes.into())?)
    }

    /// Drops any blobs that were not sent. Returns the number and size of each bundle that was.
    pub fn finish(&mut self) -> Vec<(u64, u64)> {
        self.open.clear();
        std::mem::take(&mut self.sent)
    }
}

/// Visits each blob's verified bytes, with its position in `blobs`, in no particular order.
pub fn fetch(
    bundles: &dyn Bundles,
    blobs: &[Blob],
    mut visit: impl FnMut(usize, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut order: Vec<usize> = (0..blobs.len()).collect();
    order.sort_by_key(|&at| (blobs[at].bundle, blobs[at].offset));
    let are_close = |&a: &usize, &b: &usize| {
        blobs[a].bundle == blobs[b].bundle
            && u64::from(blobs[b].offset) < blobs[a].end() + u64::from(GAP)
    };
    let runs: Vec<&[usize]> = order.chunk_by(are_close).collect();
    let get = |run: &&[usize]| {
        let first = blobs[run[0]];
        let last = blobs[run[run.len() - 1]];
        let range = first.offset.into()..last.end();
        bundles.read_bundle(first.bundle, range)
    };
    for runs in runs.chunks(PARALLEL) {
        for (run, bytes) in runs.iter().zip(side_by_side(runs, get)?) {
            for &at in *run {
                let blob = blobs[at];
                let packed = bytes.get((blob.offset - blobs[run[0]].offset) as usize..);
                let unpacked = packed.and_then(|packed| blob.unpack(packed, bundles.cipher()));
                let damaged = || Error::Damaged(Object::Bundle(blob.bundle).name());
                visit(at, &unpacked.ok_or_else(damaged)?)?;
            }
        }
    }
    Ok(())
}

/// Reads all the blobs, and returns the bundles that have lost any.
pub fn find_damaged(bundles: &dyn Bundles, mut blobs: Vec<Blob>) -> Result<BTreeSet<u64>> {
    let is_sound = |blobs: &[Blob]| {
        Error::catch_damage(fetch(bundles, blobs, |_, _| Ok(()))).map(|read| read.is_ok())
    };
    let mut damaged = BTreeSet::new();
    if !is_sound(&blobs)? {
        blobs.sort_by_key(|blob| blob.bundle);
        for of_one_bundle in blobs.chunk_by(|a, b| a.bundle == b.bundle) {
            if !is_sound(of_one_bundle)? {
                damaged.insert(of_one_bundle[0].bundle);
            }
        }
    }
    Ok(damaged)
}

impl Blob {
    /// In a bundle of epoch 0, which no writer has.
    pub const NOWHERE: Blob = Blob {
        bundle: 0,
        offset: 0,
        len: 1,
        size: 0,
        hash: [0; 32],
    };

    pub fn end(&self) -> u64 {
        u64::from(self.offset) + u64::from(self.len)
    }

    fn unpack(&self, bytes: &[u8], cipher: Option<&Cipher>) -> Option<Vec<u8>> {
        let mut packed = Cow::from(bytes.get(..self.len as usize)?);
        if let Some(cipher) = cipher {
            let place = Place::Blob {
                bundle: self.bundle,
                offset: self.offset.into(),
            };
            packed = cipher.opened(place, &packed)?.into();
        }
        let bytes = zstd::bulk::decompress(&packed, self.size as usize);
        bytes.ok().filter(|bytes| blake3::hash(bytes) == self.hash)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    struct Discarded(Cipher);

    impl Bundles for Discarded {
        fn put_bundle(&self, _: u64, _: Bytes) -> error::Result<()> {
            Ok(())
        }

        fn read_bundle(&self, bundle: u64, _: Range<u64>) -> error::Result<Bytes> {
            Err(Error::Damaged(Object::Bundle(bundle).name()))
        }

        fn cipher(&self) -> Option<&Cipher> {
            Some(&self.0)
        }
    }

    #[test]
    fn the_same_rows_give_bundles_of_other_sizes_under_other_keys() {
        let size = |_| {
            let mut bundler = Bundler::new(Arc::new(Discarded(Cipher::random())), 1);
            bundler.add(b"rows").unwrap();
            bundler.flush().unwrap();
            bundler.finish()[0].1
        };
        assert!((0..5).map(size).collect::<BTreeSet<_>>().len() > 1);
    }
}
