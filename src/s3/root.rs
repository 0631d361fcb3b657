//! The one object that changes: it names the store, its writer and its last published state.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::bundle::Blob;
use super::client::{Client, Expect};
use super::error::Error;
use crate::meta::encode;
use crate::pack::PackId;
use crate::store::{Result, StoreConfig};

pub const NAME: &str = "root";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Root {
    /// The text of `dedupfs.json`. It comes first, because it has the format's version.
    settings: String,
    /// How many times the store has been opened for writing.
    pub epoch: u64,
    /// The random number of the last of those times.
    pub claim: u64,
    /// `None` once that writer has left.
    pub writer: Option<Writer>,
    /// Rises with every put, so that no tag comes twice.
    pub version: u64,
    /// `None` until the first one is published.
    pub state: Option<State>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Writer {
    pub host: String,
    /// It counts as dead once the root has not changed for this long.
    pub lease_millis: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub number: u64,
    /// When it was published, in seconds since 1970.
    pub time: u64,
    /// It needs no pack from this one on.
    pub next_pack: PackId,
    pub manifest: Vec<Blob>,
}

impl Root {
    /// The root and its tag.
    pub fn get(client: &Client) -> Result<Option<(Root, String)>> {
        let Some((bytes, tag)) = client.get(NAME)? else {
            return Ok(None);
        };
        let damaged = || Error::Damaged(format!("{}/{NAME}", client.address));
        let (body, _) = (bytes.split_last_chunk::<32>())
            .filter(|(body, hash)| blake3::hash(body) == **hash)
            .ok_or_else(damaged)?;
        let (settings, _) = postcard::take_from_bytes::<&str>(body).map_err(|_| damaged())?;
        StoreConfig::parse(settings.as_bytes())?;
        Ok(Some((
            postcard::from_bytes(body).map_err(|_| damaged())?,
            tag,
        )))
    }

    /// The same, for a store that must be there.
    pub fn of(config: &StoreConfig, client: &Client) -> Result<(Root, String)> {
        let address = || client.address.clone();
        let (root, tag) = Root::get(client)?.ok_or_else(|| Error::NoStore(address()))?;
        if root.config()? != *config {
            return Err(Error::OtherStore(address()).into());
        }
        Ok((root, tag))
    }

    /// Makes a store in the bucket, unless someone is faster, and returns the one that is there.
    pub fn create(config: &StoreConfig, client: &Client) -> Result<Root> {
        let damaged = || Error::Damaged(format!("{}/{NAME}", client.address));
        // The objects of a store that has lost its root would be taken for garbage.
        if client.list()?.is_empty() {
            let settings = config.to_text()?;
            let root = Root {
                settings,
                epoch: 0,
                claim: 0,
                writer: None,
                version: 0,
                state: None,
            };
            match client.put(NAME, root.to_bytes(), Expect::Nothing) {
                Ok(_) | Err(Error::Changed) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Root::get(client)?.ok_or_else(damaged)?.0)
    }

    pub fn config(&self) -> Result<StoreConfig> {
        StoreConfig::parse(self.settings.as_bytes())
    }

    pub fn to_bytes(&self) -> Bytes {
        let mut bytes = encode(self);
        bytes.extend(blake3::hash(&bytes).as_bytes());
        bytes.into()
    }
}
