//! Finds the master keys of an encrypted store's directory.

use std::path::Path;
use std::sync::Arc;

use crate::crypto::{Cipher, Password};
use crate::disk::{Disk, LocalDisk};
use crate::s3::{self, BucketOptions};
use crate::store::{self, StoreConfig, config};

/// The wrapped keys that a directory has.
pub struct Keyring<'a> {
    store: &'a Path,
    disk: &'a LocalDisk,
    /// Its settings. If the file and its copy disagree, each that can be read: one may be damaged or
    /// another store's, and a repair needs the key too.
    configs: Vec<StoreConfig>,
}

impl<'a> Keyring<'a> {
    /// `None` if the store is not encrypted.
    pub fn of(store: &'a Path, disk: &'a LocalDisk) -> Option<Keyring<'a>> {
        let mut configs: Vec<StoreConfig> = match StoreConfig::read(disk) {
            Ok(newest) => vec![newest],
            Err(_) => [config::COPY, config::FILE]
                .iter()
                .flat_map(|name| StoreConfig::read_file(disk, name))
                .collect(),
        };
        configs.retain(|config| config.keys.is_some());
        (!configs.is_empty()).then_some(Keyring {
            store,
            disk,
            configs,
        })
    }

    /// The master keys, if this is one of the store's passwords.
    pub fn unlock(&self, password: &Password) -> Option<Arc<Cipher>> {
        let try_on = |config: &StoreConfig| Some(Arc::new(config.keys.as_ref()?.unlock(password)?));
        let unlocked: Vec<_> = self
            .configs
            .iter()
            .filter_map(|config| Some((try_on(config)?, config.salt)))
            .collect();
        let own = unlocked
            .iter()
            .find(|(cipher, salt)| unlocked.len() == 1 || self.fits(cipher, *salt));
        let local = own.or(unlocked.first()).map(|(cipher, _)| cipher.clone());
        // The password may have been added through another directory of the same bucket.
        local.or_else(|| {
            let published = s3::find(&BucketOptions::of(self.disk).ok()??).ok()??;
            try_on(&published).filter(|cipher| self.configs[0].is_signed_by(cipher))
        })
    }

    /// Whether the store's data was sealed with this key.
    fn fits(&self, cipher: &Arc<Cipher>, salt: [u8; 16]) -> bool {
        LocalDisk::peek(self.store).is_ok_and(|disk| {
            disk.set_cipher(cipher.clone());
            let disk: Arc<dyn Disk> = Arc::new(disk);
            matches!(store::key_fits(&disk, salt), Ok(Some(true)))
        })
    }
}
