//! Puts exported keys back into a store, and tells its own key from another's.

use std::sync::Arc;

use super::config::{self, StoreConfig};
use super::key_marks;
use super::keys::Keys;
use crate::base::{Error, Result};
use crate::crypto::{Cipher, SealingKey};
use crate::disk::{Disk, read_small};
use crate::meta::{self, Meta};
use crate::pack::{self, LocalPacks, PackLayout, Packs};

const PACKS_TRIED: usize = 8;
const FILES: [&str; 2] = [config::FILE, config::COPY];

fn refused<T>(why: &str) -> Result<T> {
    Err(Error::Refused(why.into()))
}

/// Restores a store's settings from an export, unless it has later ones. The directory must have been
/// given the exported keys.
///
/// An export from before a removal is taken only if the settings are lost, and the caller `gives_up`
/// what was written since.
pub fn import_keys(disk: Arc<dyn Disk>, exported: StoreConfig, gives_up: bool) -> Result<()> {
    let Some(cipher) = disk.cipher().filter(|cipher| exported.is_signed_by(cipher)) else {
        return refused("the exported keys have been changed; use another copy of them");
    };
    if FILES
        .iter()
        .any(|name| has_later_key(&*disk, name, &exported))
    {
        return refused(
            "a password has been removed since that export, and it has its own settings still; open it with one of the remaining passwords",
        );
    }
    let own = FILES
        .iter()
        .flat_map(|name| StoreConfig::read_file(&*disk, name));
    let mut config = match own.max_by_key(StoreConfig::revision) {
        Some(own) if own.revision() >= exported.revision() => own,
        Some(_) => exported,
        None if key_fits(&disk, exported.salt)? == Some(true) => exported,
        None => {
            return refused(
                "nothing in it opens with these keys; check the path, and that they are this store's",
            );
        }
    };
    let ids = config.keys.as_ref().map(Keys::ids).unwrap_or_default();
    let opened = cipher.opened_slots().ok_or(Error::Bug)?;
    if !opened.ids.iter().any(|id| ids.contains(id)) {
        return refused(
            "that password has been removed; give it to `dedupfs key add` to have it back",
        );
    }
    let later_marks = key_marks::unknown(&*disk, &cipher)?;
    if !later_marks.is_empty() && !gives_up {
        return refused(
            "a password has been removed since that export, which opens nothing that was written afterwards; use a later export, or give that data up with --force",
        );
    }
    disk.create_dir(pack::DIRECTORY)?;
    if !later_marks.is_empty() {
        // Until the settings are stored, the new mark takes the place of the others. So an import
        // that stops can be run again, and needs to be forced again.
        key_marks::make(&*disk, &start_afresh(&mut config, &cipher)?)?;
        later_marks.iter().try_for_each(|mark| disk.remove(mark))?;
        disk.sync_dir(pack::DIRECTORY)?;
    }
    config.store(&*disk)?;
    Ok(disk.sync_dir(pack::DIRECTORY)?)
}

/// Such a file cannot be verified with the exported keys, and may be the last that has the later one.
fn has_later_key(disk: &dyn Disk, name: &str, exported: &StoreConfig) -> bool {
    let text = read_small(disk, name).ok().flatten().unwrap_or_default();
    StoreConfig::parse(&text).is_ok_and(|found| {
        found.salt == exported.salt && found.key_number() > exported.key_number()
    })
}

/// Keeps only the password that was given, since any other may be the removed one, and starts a key.
fn start_afresh(config: &mut StoreConfig, cipher: &Cipher) -> Result<SealingKey> {
    let (keys, opened) = (config.keys.as_mut().zip(cipher.opened_slots())).ok_or(Error::Bug)?;
    keys.convert(opened);
    keys.drop_slots(|id| !opened.ids.contains(id));
    let key = keys.start_new_key(cipher)?;
    config.generation += 1;
    config.sign(&key);
    Ok(key)
}

/// Comes before a repair, which with another store's key would write over this one's, and find no data.
/// With an outdated key it would give up all newer data.
pub fn refuse_foreign_key(disk: &Arc<dyn Disk>) -> Result<()> {
    let signed = FILES.map(|name| StoreConfig::read_file(&**disk, name));
    match signed.iter().flatten().find(|config| config.keys.is_some()) {
        Some(config) if key_fits(disk, config.salt)? == Some(false) => refused(
            "nothing in it opens with the key in its dedupfs.json, which may be another store's; put its own keys back with `dedupfs key import`",
        ),
        Some(config) => config.require_newest_key(&**disk),
        None => Ok(()),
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
