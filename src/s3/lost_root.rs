//! Tells a store that has lost its root from the objects of another store.

use super::address::Object;
use super::client::Client;
use super::error::Error;
use super::packs;
use super::root::Root;
use crate::pack;
use crate::store::{Result, StoreConfig};

/// How many packs are tried to tell whose they are.
const MOST_SAMPLES: usize = 16;

/// The store's root or, if the bucket has only its other objects, how that is lost.
pub fn root_or_loss(config: &StoreConfig, client: &Client) -> Result<Result<Root, Error>> {
    let loss = match Error::catch_damage(Root::of(config, client))? {
        Ok((root, _)) => return Ok(Ok(root)),
        Err(loss) => loss,
    };
    let listing = client.list_directory(pack::DIRECTORY)?;
    for (&object, stamp) in listing.iter().rev().take(MOST_SAMPLES) {
        if let Object::Pack(pack) = object
            && stamp.size > 0
        {
            let (bytes, _) = client.get_range(object, 0..stamp.size)?;
            if packs::sound_length(pack, &bytes, client, config.salt) > 0 {
                return Ok(Err(loss));
            }
        }
    }
    match listing.is_empty() {
        true => Ok(Err(loss)),
        false => Err(Error::OtherStore(client.address.clone()).into()),
    }
}
