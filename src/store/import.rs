//! Puts exported keys back into a store, and tells its own key from another's.

use std::sync::Arc;

use super::change::Setting;
use super::config::{self, StoreConfig};
use super::keys::Keys;
use crate::base::{Error, Result};
use crate::disk::Disk;
use crate::meta::{self, Meta};
use crate::pack::{self, LocalPacks, PackLayout, Packs};

const PACKS_TRIED: usize = 8;

/// Adds the exported passwords to those that the store has, or restores its settings if they are
/// lost. The directory must have been given the exported key.
///
/// Only a bucket's writer may change its settings, so for one the changes are returned instead.
pub fn import_keys(disk: Arc<dyn Disk>, exported: StoreConfig) -> Result<Vec<Setting>> {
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
        None if key_fits(&disk, exported.salt)? == Some(true) => exported,
        None => return Err(Error::Refused(
            "nothing in it opens with these keys; check the path, and that they are this store's"
                .into(),
        )),
    };
    let slots = exported.keys.iter().flat_map(Keys::slots);
    let mut changes: Vec<_> = slots.map(|&slot| Setting::AddKeySlot(slot)).collect();
    if !config.has_bucket {
        for change in changes.drain(..) {
            change.apply(&mut config, Some(&cipher))?;
        }
        config.generation += 1;
        config.sign(&cipher);
    }
    disk.create_dir(pack::DIRECTORY)?;
    config.store(&*disk)?;
    disk.sync_dir(pack::DIRECTORY)?;
    Ok(changes)
}

/// Comes before a repair, which with another store's key would write over this one's, and find no data.
pub fn refuse_foreign_key(disk: &Arc<dyn Disk>) -> Result<()> {
    let signed = [config::FILE, config::COPY].map(|name| StoreConfig::read_file(&**disk, name));
    match signed.iter().flatten().find(|config| config.keys.is_some()) {
        Some(config) if key_fits(disk, config.salt)? == Some(false) => Err(Error::Refused(
            "nothing in it opens with the key in its dedupfs.json, which may be another store's; put its own keys back with `dedupfs key import`".into(),
        )),
        _ => Ok(()),
    }
}

/// Whether the directory's key opens its database or its packs. `None` if it has nothing to tell by.
pub fn key_fits(disk: &Arc<dyn Disk>, salt: [u8; 16]) -> Result<Option<bool>> {
    if Meta::open(disk.clone(), meta::FILE, false, 1 << 20).is_ok() {
        return Ok(Some(true));
    }
    let storage = Arc::new(LocalPacks::new(disk.clone(), PackLayout::Nested));
    let packs = Packs::new(storage, salt, disk.cipher());
    let mut verdict = None;
    for pack in packs.list()?.into_iter().take(PACKS_TRIED) {
        if packs.scan(pack.start())?.next_sound()?.is_some() {
            return Ok(Some(true));
        }
        if packs.size(pack)? > Some(0) {
            verdict = Some(false);
        }
    }
    Ok(verdict)
}
