//! The arguments of a command that is about one store, and reports.

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use super::output::Format;
use super::target::Target;
use crate::base::text::printable;

/// The target, and the format of the result.
#[derive(clap::Args)]
pub struct Common {
    /// A store, or a path in a mount
    pub target: PathBuf,
    #[command(flatten)]
    pub format: Format,
}

impl Common {
    pub fn find(&self) -> Result<Target> {
        Target::find(&self.target)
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
