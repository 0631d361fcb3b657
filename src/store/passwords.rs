//! Changes the passwords of an open store.

use serde::{Deserialize, Serialize};

use super::config::{self, StoreConfig};
use super::keys::Keys;
use super::parts::Store;
use crate::base::{Error, Result, ignore_no_space, now};
use crate::crypto::{Cipher, OpenedSlots, PasswordKey, SealingKey};
use crate::pack;

/// The second half of a sentence about a store.
pub const NOT_ENCRYPTED: &str = "it is not encrypted; to convert it, push its snapshots to a store made with `dedupfs init --encrypt`";

/// What can be done to a store's passwords. The store never sees the passwords themselves.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PasswordChange {
    /// Adds one that opens none of the slots with the ids `unlike`.
    Add {
        key: PasswordKey,
        unlike: Vec<String>,
    },
    /// Gives a password of version 0.2.0 its public key.
    Convert(OpenedSlots),
    /// Removes the slots with these ids, and starts a new master key.
    Remove(Vec<String>),
}

impl PasswordChange {
    /// Returns the new master key, if it starts one.
    fn apply(&self, keys: &mut Keys, cipher: &Cipher) -> Result<Option<SealingKey>> {
        match self {
            // A password with two slots would outlive the removal of one.
            PasswordChange::Add { unlike, .. }
                if keys.ids().iter().any(|id| !unlike.contains(id)) =>
            {
                let why = "its passwords have changed meanwhile; run this again";
                return Err(Error::Refused(why.into()));
            }
            PasswordChange::Add { key, .. } => keys.add(cipher.slot_for(key, now()))?,
            PasswordChange::Convert(opened) => keys.convert(opened),
            PasswordChange::Remove(ids) => return keys.remove(ids, cipher).map(Some),
        }
        Ok(None)
    }
}

impl Store {
    /// Once this has returned from a removal, nothing is sealed with an earlier key any more.
    pub fn change_passwords(&self, change: &PasswordChange) -> Result<()> {
        self.check_writable()?;
        let not_encrypted = || Error::Refused(NOT_ENCRYPTED.into());
        let disk = &*self.backend.disk;
        let cipher = disk.cipher().ok_or_else(not_encrypted)?;
        ignore_no_space(self.commit())?;
        let before = self.config();
        let stored = self.config.update_with_key(|config| {
            change.apply(config.keys.as_mut().ok_or_else(not_encrypted)?, &cipher)
        });
        // A password that was removed must not come back in the copy.
        let stored = stored.and_then(|new| Ok(disk.sync_dir(pack::DIRECTORY).map(|()| new)?));
        let config = stored.map_err(|error| {
            let is_unchanged = matches!(error, Error::Refused(_))
                || StoreConfig::read_file(disk, config::FILE).is_ok_and(|found| found == before);
            // The settings would otherwise show a removal, while the old key went on sealing.
            match change {
                PasswordChange::Remove(_) if !is_unchanged => self.journal.fail(error),
                _ => error,
            }
        })?;
        // Even if this fails, the next root has the settings, and so no state can lack its key.
        let published = self.backend.replication.set_config(&config);
        config.make_key_current(disk);
        published
    }

    /// For a read-only store: takes over the settings of its bucket, if they have a later key.
    pub fn follow_key(&self, published: StoreConfig) -> Result<()> {
        self.config.follow_key(published)
    }
}
