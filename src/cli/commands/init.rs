//! `dedupfs init`.

use std::path::PathBuf;

use anyhow::Result;

use crate::cli::bucket::BucketFlags;
use crate::cli::new_store::{EncryptFlag, NewStore};
use crate::cli::paths;
use crate::cli::settings::SettingsFlags;
use crate::cli::target::Target;
use crate::cli::upkeep::UpkeepFlags;
use crate::s3;

/// Make a store
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs init /data --chunk-size 16K --compression zstd:9")]
pub struct Init {
    /// A directory that is missing or empty
    store: PathBuf,
    #[command(flatten)]
    settings: SettingsFlags,
    #[command(flatten)]
    upkeep: UpkeepFlags,
    #[command(flatten)]
    encrypt: EncryptFlag,
    #[command(flatten)]
    bucket: BucketFlags,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let settings = self.settings.settings()?;
        self.bucket.address(false)?;
        paths::refuse_address(&self.store)?;
        let target = Target::directory(&self.store)?;
        let mut new = NewStore::make_directory(&target.store)?;
        new.upkeep = self.upkeep;
        let disk = target.lock(true)?;
        new.require_vacant(&disk)?;
        let remote = self.bucket.remote(&target.store, &*disk)?;
        let failed = |error| target.failed(error);
        if let Some(remote) = &remote
            && s3::find(remote).map_err(failed)?.is_some()
        {
            return Err(failed(s3::Error::Exists(remote.address.clone()).into()));
        }
        let config = new.config(
            &disk,
            settings,
            remote.is_some(),
            self.encrypt.for_new_store()?,
        )?;
        if let Some(remote) = &remote {
            s3::make(remote, &config, &*disk).map_err(failed)?;
        }
        new.format(&disk, &config, remote)?;
        new.keep();
        Ok(())
    }
}
