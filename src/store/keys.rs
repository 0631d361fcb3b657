//! The part of an encrypted store's settings that holds its wrapped keys.

use serde::{Deserialize, Serialize};

use crate::base::{Error, Result};
use crate::crypto::{Cipher, KeySlot, Password};

pub const MOST_PASSWORDS: usize = 8;

/// The master key under each password, and the signature of the settings that these are part of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keys {
    slots: [Option<KeySlot>; MOST_PASSWORDS],
    #[serde(with = "hex")]
    pub(super) signature: [u8; 32],
}

impl Keys {
    pub fn slots(&self) -> impl Iterator<Item = &KeySlot> {
        self.slots.iter().flatten()
    }

    /// The master key, and the slot that the password opens.
    pub fn unlock(&self, password: &Password) -> Option<(Cipher, &KeySlot)> {
        self.slots()
            .find_map(|slot| Some((slot.unlock(password)?, slot)))
    }

    pub fn add(&mut self, new: KeySlot) -> Result<()> {
        if self.slots().any(|slot| *slot == new) {
            return Ok(());
        }
        let free = self.slots.iter_mut().find(|slot| slot.is_none());
        let full = || {
            Error::Refused(format!(
                "it has {MOST_PASSWORDS} passwords already; remove one with `dedupfs key remove`"
            ))
        };
        *free.ok_or_else(full)? = Some(new);
        Ok(())
    }

    pub fn remove(&mut self, id: &str) -> Result<()> {
        let is_last = self.slots().count() == 1;
        let found = self
            .slots
            .iter_mut()
            .find(|slot| slot.is_some_and(|slot| slot.id() == id));
        let why = match found {
            None => "it has no such password; `dedupfs key list` shows them",
            Some(_) if is_last => {
                "that is its last password, and nothing could be read without it; add another first"
            }
            Some(slot) => {
                *slot = None;
                return Ok(());
            }
        };
        Err(Error::Refused(why.into()))
    }
}
