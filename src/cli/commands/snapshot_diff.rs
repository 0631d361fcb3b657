//! `dedupfs snapshot diff`.

use std::collections::BTreeMap;

use anyhow::Result;

use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::output;
use crate::cli::snapshots::{Name, name_parser};
use crate::control::request;
use crate::fs::snapshot::diff::PathChange;

/// List the paths that changed between two snapshots, or since one
#[derive(clap::Args)]
#[command(after_help = "\
A path is added, removed, modified (its content or type), or has other metadata (mode, owner,
modification time or extended attributes). A renamed path is removed and added.

Examples:
  dedupfs snapshot diff /mnt monday tuesday
  dedupfs snapshot diff /mnt tuesday")]
pub struct Diff {
    #[command(flatten)]
    common: Common,
    /// The snapshot to compare from
    #[arg(value_parser = name_parser())]
    old: Name,
    /// The snapshot to compare to. Without it, the live tree
    #[arg(value_parser = name_parser())]
    new: Option<Name>,
}

impl Diff {
    pub fn run(self, context: &Context) -> Result<()> {
        let target = self.common.find()?;
        self.common
            .warn_if_part(&target, "the whole tree is compared");
        let resolve = |name: Name| name.resolve(context, &target);
        let mut request = request::Diff {
            old: resolve(self.old)?,
            new: self.new.map(resolve).transpose()?,
            after: None,
        };
        let mut changes = Vec::new();
        loop {
            let page = context.ask(&target, request.clone())?;
            request.after = page.changes.last().map(|last| last.path.clone());
            if self.common.format.json {
                changes.extend(page.changes);
            } else {
                output::print(page.changes.iter().map(line).collect::<String>())?;
            }
            if !page.has_more {
                return self
                    .common
                    .print(BTreeMap::from([("changes", changes)]), "");
            }
        }
    }
}

fn line(PathChange { path, change }: &PathChange) -> String {
    format!("{:<8}  {path}\n", change.as_str())
}
