//! `dedupfs snapshot`.

use anyhow::{Result, ensure};
use jiff::tz::TimeZone;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::prune::Prune;
use crate::base::text::{self, printable_bytes};
use crate::cli::output::{self, Bar};
use crate::cli::snapshots::{self, Common, Name, local_time, name_parser};
use crate::cli::target::Target;
use crate::control::Request;
use crate::fs::snapshot as stored;

/// Keep read-only copies of the whole tree, seen under .snapshots/NAME in the mount
#[derive(clap::Subcommand)]
#[command(after_help = "\
Examples:
  dedupfs snapshot create /mnt monday
  cp /mnt/.snapshots/monday/report.odt /mnt/
  dedupfs snapshot prune /mnt --keep-daily 7 --keep-monthly 12")]
pub enum Snapshot {
    /// Take a snapshot of all that has been written
    #[command(after_help = "Example:\n  dedupfs snapshot create /mnt \"$(date -I)\"")]
    Create {
        #[command(flatten)]
        common: Common,
        /// Any file name
        #[arg(value_parser = name_parser())]
        name: Name,
    },
    /// List the snapshots, the oldest first
    #[command(after_help = "Example:\n  dedupfs snapshot list /mnt")]
    List(Common),
    /// Delete snapshots. Their space comes back like that of deleted files
    #[command(after_help = "Example:\n  dedupfs snapshot delete /mnt monday tuesday")]
    Delete {
        #[command(flatten)]
        common: Common,
        /// If one of these is missing, none is deleted
        #[arg(required = true, value_name = "NAME", value_parser = name_parser())]
        names: Vec<Name>,
    },
    /// Make the whole live tree that of a snapshot, after keeping it as a snapshot too
    #[command(after_help = "Example:\n  dedupfs snapshot restore /mnt monday")]
    Restore {
        #[command(flatten)]
        common: Common,
        /// The snapshot to go back to. It stays
        #[arg(value_parser = name_parser())]
        name: Name,
    },
    Prune(Prune),
}

/// A snapshot, with the keys that `--json` gives it.
#[derive(Serialize)]
pub struct Shown {
    name: String,
    time: String,
    files: u64,
    logical_bytes: u64,
}

impl From<&stored::Snapshot> for Shown {
    fn from(snapshot: &stored::Snapshot) -> Shown {
        Shown {
            name: printable_bytes(&snapshot.name),
            time: text::utc(snapshot.time.seconds.try_into().unwrap_or(0)),
            files: snapshot.tree_stats.files,
            logical_bytes: snapshot.tree_stats.logical_bytes,
        }
    }
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        match self {
            Snapshot::Create { common, name } => create(&common, name),
            Snapshot::List(common) => list(&common),
            Snapshot::Delete { common, names } => delete(&common, names),
            Snapshot::Restore { common, name } => restore(&common, name),
            Snapshot::Prune(prune) => prune.run(),
        }
    }
}

fn ask<T: DeserializeOwned>(target: &Target, request: Request) -> Result<T> {
    Ok(target.ask(&request, &Bar::new())?.0)
}

fn create(common: &Common, name: Name) -> Result<()> {
    let target = Target::find(&common.target)?;
    let made = Shown::from(&ask(&target, Request::CreateSnapshot(name.0))?);
    common.warn_if_part(&target, "the snapshot holds the whole tree");
    let size = text::size(made.logical_bytes);
    common.print(&made, format!("took snapshot {} of {size}\n", made.name))
}

fn list(common: &Common) -> Result<()> {
    let row = |time: &str, files: &str, size: &str, name: &str| {
        format!("{time:<19}  {files:>9}  {size:>12}  {name}\n")
    };
    let zone = TimeZone::system();
    let mut all = Vec::new();
    let mut table = String::new();
    for (_, snapshot) in snapshots::list(&Target::find(&common.target)?)? {
        if all.is_empty() {
            table += &row("taken", "files", "size", "name");
        }
        let shown = Shown::from(&snapshot);
        let time = local_time(&snapshot, &zone).strftime("%F %T").to_string();
        let size = text::size(shown.logical_bytes);
        table += &row(&time, &shown.files.to_string(), &size, &shown.name);
        all.push(shown);
    }
    common.print(serde_json::json!({ "snapshots": all }), table)
}

fn delete(common: &Common, names: Vec<Name>) -> Result<()> {
    let target = Target::find(&common.target)?;
    let shown: Vec<_> = names.iter().map(|name| printable_bytes(&name.0)).collect();
    let names = names.into_iter().map(|name| name.0).collect();
    ask::<()>(&target, Request::DeleteSnapshots(names))?;
    common.print(serde_json::json!({ "deleted": shown }), String::new())
}

fn restore(common: &Common, name: Name) -> Result<()> {
    let target = Target::find(&common.target)?;
    let restored = printable_bytes(&name.0);
    if common.warn_if_part(&target, "a restore replaces the whole tree") {
        let advice = format!("to get a part back, copy it from .snapshots/{restored}");
        let is_meant = output::confirm("Restore the whole tree?")?;
        ensure!(is_meant, "nothing was restored; {advice}");
    }
    let kept = Shown::from(&ask(&target, Request::RestoreSnapshot(name.0))?).name;
    let text = format!("restored {restored}; the state before is snapshot {kept}\n");
    common.print(
        serde_json::json!({ "restored": restored, "kept": kept }),
        text,
    )
}
