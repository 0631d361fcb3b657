//! The part of an encrypted store's settings that holds its wrapped keys.

use serde::{Deserialize, Serialize};

use crate::base::{Error, Result};
use crate::crypto::{Cipher, KeySlot, MOST_KEYS, OpenedSlots, Password, SealingKey, WrappedKey};

pub const MOST_PASSWORDS: usize = 8;
/// The second half of a sentence about a store.
pub const NO_SUCH_PASSWORD: &str = "it has no such password; `dedupfs key list` shows them";

/// The master keys under each password, and the signature of the settings that these are part of.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    slots: [Option<KeySlot>; MOST_PASSWORDS],
    /// Each master key but the newest, wrapped by the one that follows it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<WrappedKey>,
    #[serde(with = "hex")]
    pub(super) signature: [u8; 32],
}

impl Keys {
    pub fn slots(&self) -> impl Iterator<Item = &KeySlot> {
        self.slots.iter().flatten()
    }

    pub fn ids(&self) -> Vec<String> {
        self.slots().map(KeySlot::id).collect()
    }

    /// That of the newest master key, which signs the settings.
    pub fn newest_number(&self) -> usize {
        self.earlier.len()
    }

    /// All but the signature, as words for a checksum.
    pub(super) fn words(&self) -> impl Iterator<Item = String> {
        let earlier = self.earlier.iter().map(WrappedKey::to_string);
        self.slots().map(KeySlot::to_string).chain(earlier)
    }

    /// All master keys, with the newest as the current one.
    pub fn unlock(&self, password: &Password) -> Option<Cipher> {
        let cipher = Cipher::unlock(self.slots(), password).filter(|cipher| self.teach(cipher))?;
        cipher.make_current(self.newest_number());
        Some(cipher)
    }

    /// Has `cipher` learn the master keys that it lacks. False if its password has been removed.
    pub fn teach(&self, cipher: &Cipher) -> bool {
        cipher.catch_up(self.slots(), &self.earlier)
    }

    /// Has `cipher` learn the key that [`Self::start_new_key`] has made.
    pub(super) fn teach_new(&self, cipher: &Cipher, key: SealingKey) -> Result<()> {
        let has_learned = cipher.learn(key, &self.earlier);
        has_learned.then_some(()).ok_or(Error::Bug)
    }

    pub(super) fn add(&mut self, new: KeySlot) -> Result<()> {
        let free = self.slots.iter_mut().find(|slot| slot.is_none());
        let full = || {
            Error::Refused(format!(
                "it has {MOST_PASSWORDS} passwords already; remove one with `dedupfs key remove`"
            ))
        };
        *free.ok_or_else(full)? = Some(new);
        Ok(())
    }

    /// Leaves a password with one slot, which has a public key.
    pub(super) fn convert(&mut self, opened: &OpenedSlots) {
        if let [first, twins @ ..] = &opened.ids[..]
            && self.ids().contains(first)
        {
            self.drop_slots(|id| twins.contains(id) && id != first);
            (self.slots.iter_mut().flatten()).for_each(|slot| slot.convert(opened));
        }
    }

    pub(super) fn drop_slots(&mut self, goes: impl Fn(&String) -> bool) {
        for slot in &mut self.slots {
            slot.take_if(|slot| goes(&slot.id()));
        }
    }

    /// Drops the slots with these ids, and starts a new master key.
    pub(super) fn remove(&mut self, ids: &[String], cipher: &Cipher) -> Result<SealingKey> {
        if !self.ids().iter().any(|id| ids.contains(id)) {
            return Err(Error::Refused(NO_SUCH_PASSWORD.into()));
        }
        self.drop_slots(|id| ids.contains(id));
        self.start_new_key(cipher)
    }

    /// Gives every slot a new master key, which `cipher` has yet to learn.
    pub(super) fn start_new_key(&mut self, cipher: &Cipher) -> Result<SealingKey> {
        if let Some(why) = self.objection_to_new_key() {
            return Err(Error::Refused(why));
        }
        let (key, last) = cipher.successor();
        self.earlier.push(last);
        (self.slots.iter_mut().flatten()).for_each(|slot| cipher.give(slot, &key));
        Ok(key)
    }

    fn objection_to_new_key(&self) -> Option<String> {
        let unconverted = self.slots().filter(|slot| !slot.has_public_key());
        let unconverted: Vec<_> = unconverted.map(KeySlot::id).collect();
        if self.slots().count() == 0 {
            Some("that is its last password, and nothing could be read without it; add another first".into())
        } else if !unconverted.is_empty() {
            Some(format!(
                "a removal starts a new key, which these passwords of an earlier version cannot be given yet: {}; give each to `dedupfs key add` once, or name it for removal too",
                unconverted.join(" ")
            ))
        } else if self.newest_number() + 1 >= MOST_KEYS {
            Some(format!(
                "it has had {MOST_KEYS} master keys, and can have no more; push its snapshots to a new store"
            ))
        } else {
            None
        }
    }
}
