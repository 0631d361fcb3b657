//! The making of a store, which `init`, `mount`, `push` and `pull` share.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use nix::unistd::{getegid, geteuid};

use super::error::{WrongCall, about, unusable};
use super::passwords;
use super::upkeep::UpkeepFlags;
use crate::crypto::Cipher;
use crate::disk::{Disk, LOCK_FILE, LocalDisk};
use crate::fs::Fs;
use crate::s3::{self, BucketOptions};
use crate::store::{self, DirState, Settings, StoreConfig};

/// What is said of a path in place of making a store there.
pub const MUST_EXIST: &str = "it holds no dedupfs store, and --must-exist forbids making one; check the path, and that its disk is mounted";

/// Whether a new store is encrypted.
#[derive(clap::Args, Clone, Copy)]
pub struct EncryptFlag {
    /// Encrypt a new store. Without one of its passwords, nothing in it can ever be read
    #[arg(long)]
    encrypt: bool,
}

impl EncryptFlag {
    pub fn for_new_store(self) -> Result<bool> {
        refuse_unused_password(self.encrypt)?;
        Ok(self.encrypt)
    }

    /// Whoever expects an encrypted store must never write to a plain one.
    pub fn agree_with(self, store: &Path, config: &StoreConfig) -> Result<()> {
        if config.keys.is_none() && (self.encrypt || passwords::is_given_by_flag()) {
            return Err(about(store, store::NOT_ENCRYPTED));
        }
        if config.keys.is_none() {
            passwords::warn_if_given_by_variable(store);
        }
        Ok(())
    }
}

/// For a store that is about to be made.
pub fn refuse_unused_password(encrypts: bool) -> Result<()> {
    if !encrypts && passwords::is_given_by_flag() {
        return Err(WrongCall("a new store is not encrypted unless that is asked for; add --encrypt, or give no password".into()).into());
    }
    Ok(())
}

/// A store in the making. Unless it is kept, all that was made is removed again.
pub struct NewStore {
    path: PathBuf,
    /// The innermost first.
    made_directories: Vec<PathBuf>,
    /// Set once the directory has been changed. Its lock is held until that is kept or undone.
    formatted: Option<Arc<LocalDisk>>,
    old_permissions: Option<Permissions>,
    pub upkeep: UpkeepFlags,
}

impl NewStore {
    pub fn make_directory(path: &Path) -> Result<NewStore> {
        if path.is_file() {
            let why = "it is a file, and a store is a directory; choose an empty or new directory";
            return Err(about(path, why));
        }
        let missing = path
            .ancestors()
            .take_while(|directory| directory.symlink_metadata().is_err());
        let new = NewStore {
            path: path.to_owned(),
            made_directories: missing.map(Path::to_owned).collect(),
            formatted: None,
            old_permissions: None,
            upkeep: UpkeepFlags::default(),
        };
        fs::create_dir_all(path).map_err(|error| unusable(path, &error))?;
        for parent in new.made_directories.iter().filter_map(|made| made.parent()) {
            let synced = File::open(parent).and_then(|parent| parent.sync_all());
            synced.map_err(|error| unusable(parent, &error))?;
        }
        Ok(new)
    }

    /// To be asked before anything is made in a bucket.
    pub fn require_vacant(&self, disk: &LocalDisk) -> Result<()> {
        let failed = |error: store::Error| about(&self.path, error);
        match DirState::of(disk).map_err(failed)? {
            DirState::Empty => Ok(()),
            DirState::Store => Err(failed(store::Error::Exists)),
            DirState::OtherFiles => Err(failed(store::Error::NotEmpty)),
        }
    }

    /// The settings of the new store. If it `encrypts`, the directory gets the key.
    pub fn config(
        &self,
        disk: &LocalDisk,
        settings: Settings,
        has_bucket: bool,
        encrypts: bool,
    ) -> Result<StoreConfig> {
        let failed = |error| about(&self.path, error);
        let mut config = StoreConfig {
            has_bucket,
            upkeep: self.upkeep.for_new_store(has_bucket)?,
            ..StoreConfig::new(settings).map_err(failed)?
        };
        if encrypts {
            let key = passwords::for_new_store(&self.path)?;
            let cipher = Cipher::random();
            config.encrypt(&cipher, &key).map_err(failed)?;
            disk.set_cipher(Arc::new(cipher));
        } else {
            passwords::warn_if_given_by_variable(&self.path);
        }
        Ok(config)
    }

    pub fn format(
        &mut self,
        disk: &Arc<LocalDisk>,
        config: &StoreConfig,
        remote: Option<BucketOptions>,
    ) -> Result<()> {
        let cannot_use = |error| unusable(&self.path, &error);
        self.require_vacant(disk)?;
        if !disk.make_lock_file().map_err(cannot_use)? {
            let why = "another machine is making a store there; wait for that to end";
            return Err(about(&self.path, why));
        }
        // Until now, another machine could have made one.
        self.require_vacant(disk)?;
        self.formatted = Some(disk.clone());
        self.old_permissions = Some(self.path.metadata().map_err(cannot_use)?.permissions());
        fs::set_permissions(&self.path, Permissions::from_mode(0o700)).map_err(cannot_use)?;

        let directory: Arc<dyn Disk> = disk.clone();
        Fs::format(&directory, config, geteuid().as_raw(), getegid().as_raw())
            .map_err(|error| about(&self.path, error))?;
        if let Some(remote) = remote {
            let kept = remote.keep_in(&*directory);
            kept.map_err(|error| about(&self.path, error))?;
        }
        Ok(())
    }

    pub fn keep(mut self) {
        self.made_directories.clear();
        self.formatted = None;
        self.old_permissions = None;
    }
}

impl Drop for NewStore {
    fn drop(&mut self) {
        if let Some(disk) = self.formatted.take() {
            s3::clear_unused(&*disk);
            DirState::restore(&*disk);
            for directory in [crate::pack::DIRECTORY, s3::CACHE_DIRECTORY] {
                let _ = fs::remove_dir(disk.path(directory));
            }
            let _ = disk.remove(LOCK_FILE);
        }
        if let Some(permissions) = self.old_permissions.take() {
            let _ = fs::set_permissions(&self.path, permissions);
        }
        for directory in &self.made_directories {
            let _ = fs::remove_dir(directory);
        }
    }
}
