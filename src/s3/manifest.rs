//! The list of all that a published state consists of.
//!
//! It is stored in pieces that end where their content says, so that a small change to a long list
//! makes few new pieces.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::address::Object;
use super::bundle::{self, Blob, Bundler};
use super::client::Client;
use super::error::Error;
use super::pages::Page;
use super::root::State;
use crate::meta::encode;
use crate::pack::PackId;
use crate::store::Result;

/// The mean number of entries in a piece.
const PIECE: u32 = 256;

#[derive(Clone, Default)]
pub struct Manifest {
    /// In the order of their keys.
    pub pages: Vec<Page>,
    /// With their sizes.
    pub packs: BTreeMap<PackId, u64>,
    /// Objects that wait to be deleted.
    pub retired: BTreeMap<Object, Retired>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Retired {
    /// No state has needed it since then, in seconds since 1970.
    pub since: u64,
    pub size: u64,
}

#[derive(Serialize, Deserialize)]
enum Entry {
    Page(Page),
    Pack(PackId, u64),
    Retired(Object, Retired),
}

/// The pieces of the last manifest that was read, by their hashes.
pub type Pieces = HashMap<[u8; 32], Vec<u8>>;

impl Manifest {
    pub fn write(&self, bundler: &mut Bundler) -> Result<Vec<Blob>> {
        let entries = (self.pages.iter().cloned().map(Entry::Page))
            .chain(
                self.packs
                    .iter()
                    .map(|(&pack, &size)| Entry::Pack(pack, size)),
            )
            .chain(
                self.retired
                    .iter()
                    .map(|(&object, &when)| Entry::Retired(object, when)),
            );
        let (mut blobs, mut piece) = (Vec::new(), Vec::new());
        for entry in entries.map(|entry| encode(&entry)) {
            piece.extend(&entry);
            if crc32fast::hash(&entry).is_multiple_of(PIECE) {
                blobs.push(bundler.add(&std::mem::take(&mut piece))?);
            }
        }
        blobs.push(bundler.add(&piece)?);
        Ok(blobs)
    }

    pub fn read(client: &Client, state: &State, pieces: &mut Pieces) -> Result<Manifest> {
        let is_new = |blob: &Blob| !pieces.contains_key(&blob.hash);
        let new: Vec<Blob> = state.manifest.iter().copied().filter(is_new).collect();
        bundle::fetch(client, &new, |at, bytes| {
            pieces.insert(new[at].hash, bytes.to_vec());
            Ok(())
        })?;
        pieces.retain(|hash, _| state.manifest.iter().any(|blob| blob.hash == *hash));

        let mut manifest = Manifest::default();
        for blob in &state.manifest {
            let mut rest = &pieces[&blob.hash][..];
            while !rest.is_empty() {
                let entry;
                (entry, rest) = postcard::take_from_bytes(rest)
                    .map_err(|_| Error::Damaged(Object::Bundle(blob.bundle).name()))?;
                match entry {
                    Entry::Page(page) => manifest.pages.push(page),
                    Entry::Pack(pack, size) => _ = manifest.packs.insert(pack, size),
                    Entry::Retired(object, when) => _ = manifest.retired.insert(object, when),
                }
            }
        }
        Ok(manifest)
    }
}
