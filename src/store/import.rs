//! Puts exported keys back into a store.

use std::sync::Arc;

use super::config::{self, StoreConfig};
use super::keys::Keys;
use crate::base::{Error, Result};
use crate::disk::Disk;
use crate::meta::{self, Meta};
use crate::pack::{self, Found, LocalPacks, PackLayout, Packs};

/// Adds the exported passwords to those that the store has, or restores its settings if they are
/// lost. The directory must have been given the exported key.
pub fn import_keys(disk: Arc<dyn Disk>, exported: StoreConfig) -> Result<()> {
    let cipher = disk.cipher().filter(|cipher| exported.is_signed_by(cipher));
    let cipher = cipher.ok_or_else(|| {
        Error::Refused("the exported keys have been changed; use another copy of them".into())
    })?;
    let copies = [config::FILE, config::COPY].map(|name| StoreConfig::read_file(&*disk, name).ok());
    let mut config = match copies
        .into_iter()
        .flatten()
        .max_by_key(|config| config.generation)
    {
        Some(config) => config,
        None if opens_its_files(&disk, &exported)? => exported,
        None => return Err(Error::Refused(
            "nothing in it opens with these keys; check the path, and that they are this store's"
                .into(),
        )),
    };
    for slot in exported.keys.iter().flat_map(Keys::slots) {
        config
            .keys
            .as_mut()
            .map_or(Ok(()), |keys| keys.add(*slot))?;
    }
    config.generation += 1;
    config.sign(&cipher);
    disk.create_dir(pack::DIRECTORY)?;
    config.store(&*disk)?;
    Ok(disk.sync_dir(pack::DIRECTORY)?)
}

/// With another store's key, every record would look damaged.
fn opens_its_files(disk: &Arc<dyn Disk>, config: &StoreConfig) -> Result<bool> {
    if Meta::open(disk.clone(), meta::FILE, false, 1 << 20).is_ok() {
        return Ok(true);
    }
    let storage = Arc::new(LocalPacks::new(disk.clone(), PackLayout::Nested));
    let packs = Packs::new(storage, config.salt, disk.cipher());
    for pack in packs.list()?.into_iter().take(8) {
        if let Some(Ok(Found::Record(..))) = packs.scan(pack.start())?.next() {
            return Ok(true);
        }
    }
    Ok(false)
}
