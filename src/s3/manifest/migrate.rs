//! Reads the manifest of a store without the feature `log`: a run of entries, in pieces that the
//! root lists.

use serde::Deserialize;

use super::entries::{Manifest, Retired};
use super::page::Level;
use crate::base::Result;
use crate::pack::PackId;
use crate::s3::address::Object;
use crate::s3::bundle::{self, Blob, Bundles};
use crate::s3::error::Error;
use crate::s3::stamp::Stamp;

#[derive(Deserialize)]
enum Entry<'a> {
    Page { first: &'a [u8], blob: Blob },
    Pack { pack: PackId, size: u64 },
    Retired(Retired),
}

/// The whole manifest, in its present form. The next publication writes it as pages.
pub fn read(bundles: &dyn Bundles, pieces: &[Blob]) -> Result<Manifest> {
    let mut manifest = Manifest::default();
    bundle::fetch(bundles, pieces, |at, mut bytes| {
        while !bytes.is_empty() {
            let (entry, rest) = postcard::take_from_bytes(bytes)
                .map_err(|_| Error::Damaged(Object::Bundle(pieces[at].bundle).name()))?;
            match entry {
                Entry::Page { first, blob } => manifest.set_page(Level::Rows, first, Some(blob)),
                Entry::Pack { pack, size } => manifest.add_pack(pack, Stamp::untagged(size)),
                Entry::Retired(retired) => manifest.add_retired(retired),
            }
            bytes = rest;
        }
        Ok(())
    })?;
    Ok(manifest)
}
