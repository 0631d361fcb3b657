//! The settings of an open store, which it keeps in step with their files.

use std::sync::Arc;

use parking_lot::{RwLock, RwLockUpgradableReadGuard};

use super::config::{COPY, FILE, StoreConfig};
use super::key_marks;
use super::settings::Settings;
use crate::base::{Error, Result};
use crate::crypto::SealingKey;
use crate::disk::Disk;

/// The configuration of an open store.
pub struct ConfigFile {
    disk: Arc<dyn Disk>,
    current: RwLock<StoreConfig>,
}

impl ConfigFile {
    pub fn open(disk: Arc<dyn Disk>) -> Result<ConfigFile> {
        let config = StoreConfig::read(&*disk)?;
        config.require_unlocked(&*disk)?;
        config.require_newest_key(&*disk)?;
        let current = RwLock::new(config);
        Ok(ConfigFile { disk, current })
    }

    pub fn get(&self) -> StoreConfig {
        self.current.read().clone()
    }

    pub fn salt(&self) -> [u8; 16] {
        self.current.read().salt
    }

    pub fn settings(&self) -> Settings {
        self.current.read().settings
    }

    /// The most bytes that may be compressed as one group, if `wanted` are wanted.
    pub fn group_size(&self, wanted: usize) -> usize {
        if self.current.read().has_groups {
            wanted
        } else {
            0
        }
    }

    pub fn is_whole(&self) -> bool {
        let _no_change = self.current.upgradable_read();
        StoreConfig::is_whole(&*self.disk)
    }

    /// Makes a change durable. With none, it finishes any change that a crash has cut short.
    pub fn update(&self, change: impl FnOnce(&mut StoreConfig)) -> Result<StoreConfig> {
        self.try_update(|config| {
            change(config);
            Ok(())
        })
    }

    /// The same for a change that may be refused.
    pub fn try_update(
        &self,
        change: impl FnOnce(&mut StoreConfig) -> Result<()>,
    ) -> Result<StoreConfig> {
        self.update_with_key(|config| change(config).map(|()| None))
    }

    /// Makes a change durable that may return a new master key. The cipher then learns that key, and
    /// the caller makes it current.
    pub fn update_with_key(
        &self,
        change: impl FnOnce(&mut StoreConfig) -> Result<Option<SealingKey>>,
    ) -> Result<StoreConfig> {
        let disk = &*self.disk;
        let current = self.current.upgradable_read();
        let cipher = disk.cipher();
        // Whoever has an earlier key could have written such settings, with a slot of their own.
        if (cipher.as_ref()).is_some_and(|it| it.newest_number() != current.key_number()) {
            return Err(Error::OlderKeys);
        }
        let mut new = current.clone();
        let new_key = change(&mut new)?;
        let key = new_key.as_ref().or(cipher.as_ref().map(|it| it.newest()));
        let has_changed = new != *current;
        if has_changed {
            new.generation += 1;
            key.into_iter().for_each(|key| new.sign(key));
        }
        let is_behind = |name| StoreConfig::read_file(disk, name).is_ok_and(|found| found != new);
        if has_changed || is_behind(FILE) || is_behind(COPY) {
            new.store(disk)?;
        }
        if let Some(key) = key.filter(|_| new.key_number() > 0 && !new.has_bucket) {
            key_marks::make(disk, key)?;
        }
        if let (Some(keys), Some(cipher), Some(key)) = (&new.keys, &cipher, new_key) {
            keys.teach_new(cipher, key)?;
        }
        *RwLockUpgradableReadGuard::upgrade(current) = new.clone();
        Ok(new)
    }

    /// Takes over verified settings that another directory has written, if they have a later key.
    pub fn follow_key(&self, published: StoreConfig) -> Result<()> {
        let current = self.current.upgradable_read();
        if published.key_number() > current.key_number() {
            published.adopt(&*self.disk)?;
            *RwLockUpgradableReadGuard::upgrade(current) = published;
        }
        Ok(())
    }
}
