//! Empty objects, each named after a master key that a removal has started.
//!
//! The root can be lost, or be replaced by an older one. A directory that knows nothing of a removal
//! would then bring the password back, seal new data with a key that it opens, and take the newer
//! packs for damaged. The marks keep such a directory from writing.

use bytes::Bytes;

use super::client::{Client, Expect};
use super::error::Error;
use super::root::Root;
use crate::store::{self, Result};

const DIRECTORY: &str = "keys";

/// Marks the master key with this number. The root must have it.
pub fn make(client: &Client, number: usize) -> Result<()> {
    let key = client.cipher.as_ref().and_then(|cipher| cipher.key(number));
    let name = format!("{DIRECTORY}/{}", key.ok_or(store::Error::Bug)?.name());
    client.put(&name, Bytes::new(), Expect::Anything)?;
    Ok(())
}

/// Fails if the bucket has had a master key that neither the directory nor the root has.
pub fn require_newest_key(client: &Client) -> Result<()> {
    let Some(cipher) = &client.cipher else {
        return Ok(());
    };
    let mut marks = client.names_in(DIRECTORY)?;
    let mut has_unknown = || {
        let known: Vec<String> = cipher.keys().map(|key| key.name()).collect();
        marks.retain(|mark| !known.contains(mark));
        !marks.is_empty()
    };
    if has_unknown() {
        // Reading the root teaches the cipher its keys.
        drop(Error::catch_damage(Root::get(client))?);
    }
    match has_unknown() {
        true => Err(Error::OlderKeys(client.address.clone()).into()),
        false => Ok(()),
    }
}
