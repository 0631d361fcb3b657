//! `dedupfs init`, and the making of a store that `mount` shares.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use nix::unistd::{getegid, geteuid};

use crate::cli::bucket::BucketFlags;
use crate::cli::output::{about, unusable};
use crate::cli::settings::SettingsFlags;
use crate::cli::target::{self, Target};
use crate::disk::{Disk, LocalDisk};
use crate::fs::Fs;
use crate::s3::{self, BucketOptions};
use crate::store::{self, DirState, Settings, StoreConfig};

/// Make a store, with settings that it keeps for life
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs init /data --chunk-size 16K --compression zstd:9")]
pub struct Init {
    /// A directory that is missing or empty
    store: PathBuf,
    #[command(flatten)]
    settings: SettingsFlags,
    #[command(flatten)]
    bucket: BucketFlags,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let settings = self.settings.settings()?;
        self.bucket.address(false)?;
        let target = Target {
            store: target::resolve(&self.store)?,
            mount: None,
        };
        let mut new = NewStore::make_directory(&target.store)?;
        let disk = target.lock(true)?;
        new.require_vacant(&disk)?;
        let remote = self.bucket.remote(&target.store, &*disk)?;
        let config = new.config(settings, remote.is_some())?;
        if let Some(remote) = &remote
            && remote
                .find_or_make(Some(config))
                .map_err(|error| target.failed(error))?
                != config
        {
            return Err(target.failed(s3::Error::Exists(remote.address.clone())));
        }
        new.format(&disk, &config, remote)?;
        new.keep();
        Ok(())
    }
}

/// A store in the making. Unless it is kept, all that was made is removed again.
pub struct NewStore {
    path: PathBuf,
    /// The innermost first.
    made_directories: Vec<PathBuf>,
    /// Set once the directory has been changed. Its lock is held until that is kept or undone.
    formatted: Option<(Permissions, Arc<LocalDisk>)>,
}

impl NewStore {
    pub fn make_directory(path: &Path) -> Result<NewStore> {
        let missing = path
            .ancestors()
            .take_while(|directory| directory.symlink_metadata().is_err());
        let new = NewStore {
            path: path.to_owned(),
            made_directories: missing.map(Path::to_owned).collect(),
            formatted: None,
        };
        if path.is_file() {
            return Err(about(
                path,
                "it is a file, and a store is a directory; choose an empty or new directory",
            ));
        }
        fs::create_dir_all(path).map_err(|error| unusable(path, &error))?;
        for parent in new
            .made_directories
            .iter()
            .filter_map(|directory| directory.parent())
        {
            fs::File::open(parent)
                .and_then(|parent| parent.sync_all())
                .map_err(|error| unusable(parent, &error))?;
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

    pub fn config(&self, settings: Settings, has_bucket: bool) -> Result<StoreConfig> {
        let config = StoreConfig::new(settings).map_err(|error| about(&self.path, error))?;
        Ok(StoreConfig {
            has_bucket,
            ..config
        })
    }

    pub fn format(
        &mut self,
        disk: &Arc<LocalDisk>,
        config: &StoreConfig,
        remote: Option<BucketOptions>,
    ) -> Result<()> {
        let failed = |error: crate::fs::Error| about(&self.path, error);
        self.require_vacant(disk)?;
        let before = self
            .path
            .metadata()
            .map_err(|error| unusable(&self.path, &error))?
            .permissions();
        fs::set_permissions(&self.path, Permissions::from_mode(0o700))
            .map_err(|error| unusable(&self.path, &error))?;
        self.formatted = Some((before, disk.clone()));
        Fs::format(
            &(disk.clone() as Arc<dyn Disk>),
            config,
            geteuid().as_raw(),
            getegid().as_raw(),
        )
        .map_err(failed)?;
        remote.map_or(Ok(()), |remote| {
            remote
                .keep_in(&**disk)
                .map_err(|error| failed(error.into()))
        })
    }

    pub fn keep(mut self) {
        self.made_directories.clear();
        self.formatted = None;
    }
}

impl Drop for NewStore {
    fn drop(&mut self) {
        if let Some((permissions, disk)) = self.formatted.take() {
            BucketOptions::clear_from(&*disk);
            DirState::restore(&*disk);
            for directory in [crate::pack::DIRECTORY, s3::CACHE_DIRECTORY] {
                let _ = fs::remove_dir(disk.path(directory));
            }
            let _ = fs::set_permissions(&self.path, permissions);
        }
        self.made_directories
            .iter()
            .for_each(|directory| drop(fs::remove_dir(directory)));
    }
}
