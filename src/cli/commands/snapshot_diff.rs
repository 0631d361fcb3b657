//! `dedupfs snapshot diff`.

use anyhow::Result;
use serde::Serialize;

use crate::cli::output;
use crate::cli::snapshots::{Common, Name, ask, name_parser};
use crate::cli::target::Target;
use crate::control::SnapshotRequest;
use crate::fs::snapshot::diff::{DiffPage, PathChange};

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

#[derive(Default, Serialize)]
struct Report {
    changes: Vec<PathChange>,
}

impl Diff {
    pub fn run(self) -> Result<()> {
        let target = Target::find(&self.common.target)?;
        self.common
            .warn_if_part(&target, "the whole tree is compared");
        let old = self.old.resolve(&target)?;
        let new = self.new.map(|name| name.resolve(&target)).transpose()?;
        let mut report = Report::default();
        let mut after = None;
        loop {
            let request = SnapshotRequest::Diff {
                old: old.clone(),
                new: new.clone(),
                after,
            };
            let page: DiffPage = ask(&target, request)?;
            after = page.changes.last().map(|last| last.path.clone());
            if self.common.json {
                report.changes.extend(page.changes);
            } else {
                output::print(page.changes.iter().map(line).collect::<String>())?;
            }
            if !page.has_more {
                return self.common.print(report, String::new());
            }
        }
    }
}

fn line(PathChange { path, change }: &PathChange) -> String {
    format!("{:<8}  {path}\n", change.as_str())
}
