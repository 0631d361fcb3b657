//! Makes a store in a directory, and in its bucket if it has one.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::unistd::{getegid, geteuid};

use crate::chunk::Rule;
use crate::crypto::{Cipher, PasswordKey};
use crate::disk::{Disk, LOCK_FILE, LocalDisk};
use crate::fs::{Fs, Result};
use crate::s3::{self, BucketOptions};
use crate::store::{self, DirState, Settings, StoreConfig};

/// What a new store is to be like.
#[derive(Default)]
pub struct Blueprint {
    pub settings: Settings,
    /// `None` is the default, which is no parity in a bucket.
    pub parity: Option<u8>,
    pub max_size: Option<u64>,
    /// With the key of a password, it is encrypted.
    pub key: Option<PasswordKey>,
}

/// A store in the making. Unless it is kept, all that was made is removed again.
pub struct NewStore {
    path: PathBuf,
    /// The innermost first.
    made_directories: Vec<PathBuf>,
    /// Set once the directory has been changed. Its lock is held until that is kept or undone.
    formatted: Option<Arc<LocalDisk>>,
    old_permissions: Option<Permissions>,
}

/// Refuses a directory that holds a store, or anything else.
pub fn require_vacant(disk: &LocalDisk) -> store::Result<()> {
    match DirState::of(disk)? {
        DirState::Empty => Ok(()),
        DirState::Store => Err(store::Error::Exists),
        DirState::OtherFiles => Err(store::Error::NotEmpty),
    }
}

impl NewStore {
    /// Makes the directory and its parents, where they are missing.
    pub fn make_directory(path: &Path) -> io::Result<NewStore> {
        let missing = path
            .ancestors()
            .take_while(|directory| directory.symlink_metadata().is_err());
        let new = NewStore {
            path: path.to_owned(),
            made_directories: missing.map(Path::to_owned).collect(),
            formatted: None,
            old_permissions: None,
        };
        fs::create_dir_all(path)?;
        for parent in new.made_directories.iter().filter_map(|made| made.parent()) {
            File::open(parent)?.sync_all()?;
        }
        Ok(new)
    }

    /// Makes the store in the locked directory, which gets its key.
    pub fn make(
        &mut self,
        disk: &Arc<LocalDisk>,
        blueprint: Blueprint,
        bucket: Option<BucketOptions>,
    ) -> Result<()> {
        let settings = blueprint.settings;
        Rule::new(settings.chunker, settings.chunk_size)?;
        require_vacant(disk)?;
        let mut config = StoreConfig::new(settings)?;
        config.has_bucket = bucket.is_some();
        config.change_upkeep(|it| it.max_size = blueprint.max_size);
        if let Some(percent) = blueprint.parity {
            config.set_parity(percent);
        }
        if let Some(key) = &blueprint.key {
            let cipher = Cipher::random();
            config.encrypt(&cipher, key)?;
            disk.set_cipher(Arc::new(cipher));
        }
        if let Some(bucket) = &bucket {
            s3::make(bucket, &config, &**disk)?;
        }
        self.format(disk, &config, bucket)
    }

    /// Lays out the locked directory of a store whose settings exist, as they do in its bucket.
    pub fn format(
        &mut self,
        disk: &Arc<LocalDisk>,
        config: &StoreConfig,
        bucket: Option<BucketOptions>,
    ) -> Result<()> {
        self.claim(disk)?;
        let directory: Arc<dyn Disk> = disk.clone();
        Fs::format(&directory, config, geteuid().as_raw(), getegid().as_raw())?;
        Ok(bucket.map_or(Ok(()), |bucket| bucket.keep_in(&*directory))?)
    }

    /// Keeps other machines and other users out of the directory.
    fn claim(&mut self, disk: &Arc<LocalDisk>) -> store::Result<()> {
        require_vacant(disk)?;
        if !disk.make_lock_file()? {
            let why = "another machine is making a store there; wait for that to end";
            return Err(store::Error::Refused(why.into()));
        }
        // Until now, another machine could have made one.
        require_vacant(disk)?;
        self.formatted = Some(disk.clone());
        self.old_permissions = Some(self.path.metadata()?.permissions());
        Ok(fs::set_permissions(
            &self.path,
            Permissions::from_mode(0o700),
        )?)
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
