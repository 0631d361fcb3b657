//! The arguments of a command that is about one store, and reports.

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use super::bucket_cache::CacheFlags;
use super::output::Format;
use super::target::Target;
use crate::base::text::printable;

/// The target, and the format of the result.
#[derive(clap::Args)]
pub struct Common {
    /// A store, a path in a mount, or s3://BUCKET/PREFIX
    pub target: PathBuf,
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    pub cache: CacheFlags,
}

impl Common {
    pub fn find(&self) -> Result<Target> {
        Target::named(&self.target, &self.cache)
    }

    pub fn print(&self, json: impl Serialize, text: impl Display) -> Result<()> {
        self.format.print(json, text)
    }

    /// Warns if the target is only a part of a mount. `what` is what the command does all the same.
    pub fn warn_if_part(&self, target: &Target, what: &str) {
        if target.is_part(&self.target) {
            let path = printable(&self.target);
            tracing::warn!("{path} is only a part of its mount, but {what}");
        }
    }
}
