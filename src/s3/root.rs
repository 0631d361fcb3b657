//! The one object that changes: it names the store, its writer and its last published state.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::address::{EPOCH, Object};
use super::bundle::Blob;
use super::client::{Client, Expect};
use super::error::Error;
use crate::base::now;
use crate::crypto::Place;
use crate::meta::encode;
use crate::pack::PackId;
use crate::store::{self, Result, StoreConfig};

pub const NAME: &str = "root";
/// Writers that have left no object show in no listing, and their epochs must not come again.
pub const UNSEEN_EPOCHS: u64 = 1000;
/// The root of a store without the feature `log` lacks the last three fields. Each reads as zero
/// or `None` from one of these bytes.
const NEWER_FIELDS: [u8; 3] = [0; 3];

/// The contents of the root.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Root {
    /// The text of `dedupfs.json`. It comes first, because it has the format's version.
    settings: String,
    /// How many times the store has been opened for writing.
    pub epoch: u64,
    /// The random number of the last of those times.
    pub claim: u64,
    /// `None` once that writer has left.
    pub writer: Option<LeaseHolder>,
    /// Rises with every put, so that no tag comes twice.
    pub version: u64,
    /// `None` until the first one is published.
    pub state: Option<State>,
    /// `Some` if the last writer has left, and its manifest accounts for every object in the bucket.
    /// What that lists as retired before this time has been deleted.
    pub deleted_before: Option<u64>,
}

/// The writer that has the lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LeaseHolder {
    pub host: String,
    /// It counts as dead once the root has not changed for this long.
    pub lease_millis: u64,
}

/// The whole store at one commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub number: u64,
    /// When it was published, in seconds since 1970.
    pub time: u64,
    /// It needs no pack from this one on.
    pub next_pack: PackId,
    /// The manifest, if it has no top page.
    pub pieces: Vec<Blob>,
    /// The top page of the manifest.
    pub top: Option<Blob>,
    /// The number of the commit.
    pub commit: u64,
}

fn damaged(client: &Client) -> Error {
    Error::Damaged(format!("{}/{NAME}", client.address))
}

/// The root's bytes and tag. `None` only if the prefix has no other object of a store either.
fn download(client: &Client) -> Result<Option<(Bytes, String)>> {
    let found = client.get(NAME)?;
    if found.is_some() || client.is_empty()? {
        return Ok(found);
    }
    // Another machine may have made the store just now.
    let missing = || Error::Missing(format!("{}/{NAME}", client.address));
    Ok(Some(client.get(NAME)?.ok_or_else(missing)?))
}

impl Root {
    /// The root and its tag.
    pub fn get(client: &Client) -> Result<Option<(Root, String)>> {
        download(client)?
            .map(|(bytes, tag)| Ok((Root::open(&bytes, client)?, tag)))
            .transpose()
    }

    /// Verifies and reads the bytes of a root.
    pub fn open(bytes: &[u8], client: &Client) -> Result<Root> {
        let (config, body, after_settings) = Root::split(bytes, client)?;
        let body = match (&client.cipher, &config.keys) {
            (None, None) => Some(body.to_vec()),
            (Some(cipher), Some(keys)) if !keys.teach(cipher) => {
                return Err(Error::PasswordRemoved(client.address.clone()).into());
            }
            (Some(cipher), Some(_)) if config.is_signed_by(cipher) => {
                let key = cipher.key(config.key_number());
                key.and_then(|key| key.opened(Place::Root, after_settings))
            }
            _ => return Err(Error::OtherStore(client.address.clone()).into()),
        };
        let root =
            body.and_then(|body| postcard::from_bytes(&[&body[..], &NEWER_FIELDS].concat()).ok());
        Ok(root.ok_or_else(|| damaged(client))?)
    }

    /// The settings of the store in the bucket, which can be read without its key.
    pub fn find(client: &Client) -> Result<Option<StoreConfig>> {
        download(client)?
            .map(|(bytes, _)| Root::settings_in(&bytes, client))
            .transpose()
    }

    pub fn settings_in(bytes: &[u8], client: &Client) -> Result<StoreConfig> {
        Ok(Root::split(bytes, client)?.0)
    }

    /// The settings, all before the hash, and the part of that which follows the settings.
    fn split<'a>(bytes: &'a [u8], client: &Client) -> Result<(StoreConfig, &'a [u8], &'a [u8])> {
        let checked = bytes
            .split_last_chunk::<32>()
            .filter(|(body, hash)| blake3::hash(body) == **hash);
        let (body, _) = checked.ok_or_else(|| damaged(client))?;
        let (settings, rest) =
            postcard::take_from_bytes::<&str>(body).map_err(|_| damaged(client))?;
        Ok((StoreConfig::parse(settings.as_bytes())?, body, rest))
    }

    /// The root and its tag, which must be there and be of this store.
    pub fn of(config: &StoreConfig, client: &Client) -> Result<(Root, String)> {
        let address = || client.address.clone();
        let (root, tag) = Root::get(client)?.ok_or_else(|| Error::NoStore(address()))?;
        if !root.config()?.is_same_store(config) {
            return Err(Error::OtherStore(address()).into());
        }
        Ok((root, tag))
    }

    /// Makes a store in the bucket, unless someone is faster, and returns the one that is there.
    pub fn create(config: &StoreConfig, client: &Client) -> Result<StoreConfig> {
        // The objects of a store that has lost its root would be taken for garbage.
        if client.list()?.is_empty() {
            let root = Root::new(config)?;
            match client.put(NAME, root.to_bytes(client)?, Expect::Nothing) {
                Ok(_) | Err(Error::Changed) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Root::find(client)?.ok_or_else(|| damaged(client))?)
    }

    fn new(config: &StoreConfig) -> Result<Root> {
        Ok(Root {
            settings: config.to_text()?,
            epoch: 0,
            claim: 0,
            writer: None,
            version: 0,
            state: None,
            deleted_before: None,
        })
    }

    /// A root whose manifest is nowhere, so that nobody takes the store for an empty one.
    pub fn of_lost_state(config: &StoreConfig, epoch: u64, claim: u64) -> Result<Root> {
        let state = State {
            number: epoch * EPOCH,
            time: now(),
            next_pack: PackId(0),
            pieces: Vec::new(),
            top: Some(Blob::NOWHERE),
            commit: 0,
        };
        Ok(Root {
            epoch,
            claim,
            state: Some(state),
            ..Root::new(config)?
        })
    }

    /// Whether the object was made after the root's state.
    pub fn precedes(&self, object: Object) -> bool {
        self.state.as_ref().is_none_or(|state| match object {
            Object::Pack(pack) => pack >= state.next_pack,
            Object::Bundle(bundle) => {
                (state.pieces.iter().chain(&state.top)).all(|blob| blob.bundle < bundle)
            }
        })
    }

    pub fn config(&self) -> Result<StoreConfig> {
        StoreConfig::parse(self.settings.as_bytes())
    }

    pub fn set_config(&mut self, config: &StoreConfig) -> Result<()> {
        self.settings = config.to_text()?;
        Ok(())
    }

    pub fn to_bytes(&self, client: &Client) -> Result<Bytes> {
        let mut bytes = encode(self);
        if let Some(cipher) = &client.cipher {
            // Whoever can unlock its settings must be able to open it.
            let key = cipher.key(self.config()?.key_number());
            let key = key.ok_or(store::Error::Bug)?;
            // The settings hold the wrapped keys, and so come first in the clear.
            bytes = [encode(&self.settings), key.sealed(Place::Root, &bytes)].concat();
        }
        bytes.extend(blake3::hash(&bytes).as_bytes());
        Ok(bytes.into())
    }
}
