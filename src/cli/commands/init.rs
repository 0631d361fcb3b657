//! `dedupfs init`.

use std::path::PathBuf;

use anyhow::Result;

use crate::cli::bucket::BucketFlags;
use crate::cli::context::Context;
use crate::cli::error::About;
use crate::cli::new_store::{self, StoreFlags};
use crate::cli::paths;
use crate::cli::target::Target;
use crate::s3;
use crate::volume::create;

/// Make a store
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs init /data --chunk-size 16K --compression zstd:9")]
pub struct Init {
    /// A directory that is missing or empty
    store: PathBuf,
    #[command(flatten)]
    flags: StoreFlags,
    #[command(flatten)]
    bucket: BucketFlags,
}

impl Init {
    pub fn run(self, context: &Context) -> Result<()> {
        self.flags.settings.settings()?;
        self.bucket.address(false)?;
        paths::refuse_address(&self.store)?;
        let target = Target::directory(&self.store)?;
        let store = &target.store;
        let mut new = new_store::make_directory(store)?;
        let disk = context.lock(&target, true)?;
        create::require_vacant(&disk).about(store)?;
        let remote = self.bucket.remote(store, &*disk)?;
        if let Some(remote) = &remote
            && s3::find(remote).about(store)?.is_some()
        {
            return Err(s3::Error::Exists(remote.address.clone())).about(store);
        }
        let blueprint = self
            .flags
            .blueprint(&context.passwords, store, remote.is_some())?;
        new.make(&disk, blueprint, remote).about(store)?;
        new.keep();
        Ok(())
    }
}
