//! Makes a database's rows those of a published state.

use std::sync::Arc;

use super::bundle::{self, Blob};
use super::client::Client;
use super::manifest::{RowPage, decode_rows, hash_rows};
use crate::base::Result;
use crate::meta::{Changes, Meta, Rows};

/// The memory of the changed rows that are saved together.
const BATCH: usize = 8 << 20;

/// Gets the key of each row that changes, with its old value and again with its new one.
pub type Notice<'a> = dyn FnMut(&[u8], &[u8]) + 'a;

/// Writes the rows of `pages` to the database, where readers see nothing of them until
/// [`Meta::install_staged`]. It compares before it fetches, so it can be run again after a crash.
pub fn stage(
    client: &Client,
    meta: &Meta,
    pages: impl IntoIterator<Item = RowPage>,
    notice: &mut Notice,
) -> Result<()> {
    let rows = meta.staged()?;
    let mut differing = Vec::new();
    for page in pages {
        if hash_rows(&rows, page.keys())? != page.blob.hash {
            differing.push(page);
        }
    }
    let mut batch = Changes::default();
    let mut set = |key: &[u8], value: Option<&[u8]>| -> Result<()> {
        batch.set(key.into(), value.map(Arc::from));
        if batch.memory() > BATCH {
            meta.stage(&std::mem::take(&mut batch))?;
        }
        Ok(())
    };
    let blobs: Vec<Blob> = differing.iter().map(|page| page.blob).collect();
    bundle::fetch(client, &blobs, |at, bytes| {
        let keys = differing[at].keys();
        let mut new = decode_rows(bytes, keys.clone())?;
        rows.scan_raw(keys, &mut |key, old| {
            if new.get(key) == Some(&old) {
                new.remove(key);
            } else {
                notice(key, old);
                set(key, None)?;
            }
            Ok(true)
        })?;
        for (key, value) in new {
            notice(key, value);
            set(key, Some(value))?;
        }
        Ok(())
    })?;
    meta.stage(&batch)
}
