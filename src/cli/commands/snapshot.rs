//! `dedupfs snapshot`.

use anyhow::Result;

use super::prune::Prune;
use super::snapshot_create::Create;
use super::snapshot_diff::Diff;
use super::snapshot_list::List;
use super::snapshot_restore::Restore;
use crate::base::text::printable_bytes;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::snapshots::{Name, name_parser};
use crate::control::Request;
use crate::control::request::{DeleteSnapshots, HoldSnapshots};

/// Keep read-only copies of the tree, seen under .snapshots/NAME in the mount
#[derive(clap::Subcommand)]
#[command(after_help = "\
Examples:
  dedupfs snapshot create /mnt monday
  cp /mnt/.snapshots/monday/report.odt /mnt/
  dedupfs snapshot prune /mnt --keep-daily 7 --keep-monthly 12")]
pub enum Snapshot {
    Create(Create),
    #[command(visible_alias = "ls")]
    List(List),
    Diff(Diff),
    /// Delete snapshots. Their space comes back like that of deleted files
    #[command(
        visible_alias = "rm",
        after_help = "Example:\n  dedupfs snapshot delete /mnt monday tuesday"
    )]
    Delete(Named),
    /// Keep snapshots from being deleted or pruned
    #[command(after_help = "Example:\n  dedupfs snapshot hold /mnt before-upgrade")]
    Hold(Named),
    /// Let held snapshots be deleted and pruned again
    #[command(after_help = "Example:\n  dedupfs snapshot release /mnt before-upgrade")]
    Release(Named),
    Restore(Restore),
    Prune(Prune),
}

/// The arguments of a command that changes several snapshots.
#[derive(clap::Args)]
pub struct Named {
    #[command(flatten)]
    common: Common,
    /// If one of these is refused, none is changed
    #[arg(required = true, value_name = "NAME", value_parser = name_parser())]
    names: Vec<Name>,
}

impl Snapshot {
    pub fn run(self, context: &Context) -> Result<()> {
        let holding = |is_held| move |names| HoldSnapshots { names, is_held };
        match self {
            Snapshot::Create(create) => create.run(context),
            Snapshot::List(list) => list.run(context),
            Snapshot::Diff(diff) => diff.run(context),
            Snapshot::Delete(named) => {
                named.change(context, "deleted", |names| DeleteSnapshots { names })
            }
            Snapshot::Hold(named) => named.change(context, "held", holding(true)),
            Snapshot::Release(named) => named.change(context, "released", holding(false)),
            Snapshot::Restore(restore) => restore.run(context),
            Snapshot::Prune(prune) => prune.run(context),
        }
    }
}

impl Named {
    /// `key` is the one under which `--json` gives the names.
    fn change<R: Request>(
        self,
        context: &Context,
        key: &str,
        request: impl Fn(Vec<Vec<u8>>) -> R,
    ) -> Result<()> {
        let target = self.common.find()?;
        let names = self
            .names
            .into_iter()
            .map(|name| name.resolve(context, &target));
        let names = names.collect::<Result<Vec<_>>>()?;
        let shown: Vec<_> = names.iter().map(|name| printable_bytes(name)).collect();
        context.ask(&target, request(names))?;
        self.common.print(serde_json::json!({ key: shown }), "")
    }
}
