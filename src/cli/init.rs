//! `dedupfs init`, and the making of a store that `mount` shares.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use nix::unistd::{getegid, geteuid};

use super::bucket::BucketFlags;
use super::output::{about, unusable};
use super::settings::SettingsFlags;
use super::target::{self, Target};
use crate::fs::Fs;
use crate::store::bucket::{self, Remote};
use crate::store::disk::{Disk, LocalDisk};
use crate::store::{self, Identity, Settings, Vacancy};

/// Make a store, with settings that it keeps for life
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs init /data --chunk-size 16K --compression zstd:9")]
pub struct Init {
    /// A folder that is missing or empty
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
        let mut new = NewStore::make_folder(&target.store)?;
        let disk = target.lock(true)?;
        new.require_vacant(&disk)?;
        let remote = self.bucket.remote(&target.store, &*disk)?;
        let identity = new.identity(settings, remote.is_some())?;
        if let Some(remote) = &remote
            && remote
                .find_or_make(Some(identity))
                .map_err(|error| target.failed(error))?
                != identity
        {
            return Err(target.failed(bucket::Error::Exists(remote.address.clone())));
        }
        new.format(&disk, &identity, remote)?;
        new.keep();
        Ok(())
    }
}

/// A store in the making. Unless it is kept, all that was made is removed again.
pub struct NewStore {
    path: PathBuf,
    /// The innermost first.
    made_folders: Vec<PathBuf>,
    /// Set once the folder has been changed. Its lock is held until that is kept or undone.
    formatted: Option<(Permissions, Arc<LocalDisk>)>,
}

impl NewStore {
    pub fn make_folder(path: &Path) -> Result<NewStore> {
        let missing = path
            .ancestors()
            .take_while(|folder| folder.symlink_metadata().is_err());
        let new = NewStore {
            path: path.to_owned(),
            made_folders: missing.map(Path::to_owned).collect(),
            formatted: None,
        };
        if path.is_file() {
            return Err(about(
                path,
                "it is a file, and a store is a folder; choose an empty or new folder",
            ));
        }
        fs::create_dir_all(path).map_err(|error| unusable(path, &error))?;
        for parent in new.made_folders.iter().filter_map(|folder| folder.parent()) {
            fs::File::open(parent)
                .and_then(|parent| parent.sync_all())
                .map_err(|error| unusable(parent, &error))?;
        }
        Ok(new)
    }

    /// To be asked before anything is made in a bucket.
    pub fn require_vacant(&self, disk: &LocalDisk) -> Result<()> {
        let failed = |error: store::Error| about(&self.path, error);
        match Vacancy::of(disk).map_err(failed)? {
            Vacancy::Vacant => Ok(()),
            Vacancy::Store => Err(failed(store::Error::Exists)),
            Vacancy::OtherFiles => Err(failed(store::Error::NotEmpty)),
        }
    }

    pub fn identity(&self, settings: Settings, has_bucket: bool) -> Result<Identity> {
        let identity = Identity::new(settings).map_err(|error| about(&self.path, error))?;
        Ok(Identity {
            has_bucket,
            ..identity
        })
    }

    pub fn format(
        &mut self,
        disk: &Arc<LocalDisk>,
        identity: &Identity,
        remote: Option<Remote>,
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
            identity,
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
        self.made_folders.clear();
        self.formatted = None;
    }
}

impl Drop for NewStore {
    fn drop(&mut self) {
        if let Some((permissions, disk)) = self.formatted.take() {
            Remote::clear_from(&*disk);
            Vacancy::restore(&*disk);
            for folder in [store::pack::FOLDER, bucket::CACHE_FOLDER] {
                let _ = fs::remove_dir(disk.path(folder));
            }
            let _ = fs::set_permissions(&self.path, permissions);
        }
        self.made_folders
            .iter()
            .for_each(|folder| drop(fs::remove_dir(folder)));
    }
}
