//! `dedupfs snapshot`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;

use super::prune::Prune;
use crate::base::text::{self, printable_bytes};
use crate::cli::output::{self, Bar};
use crate::cli::target::Target;
use crate::control::Request;
use crate::fs::snapshot::{self as stored, check_name};

/// Keep read-only moments of the whole tree, seen under .snapshots/NAME in the mount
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
    /// Make the live tree that of a snapshot, after keeping it as a snapshot too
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

#[derive(clap::Args)]
pub struct Common {
    /// A store, or a path in a mount
    pub target: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Clone)]
pub struct Name(pub Vec<u8>);

/// A shell completes a snapshot's directory with a slash at its end.
pub fn name_parser() -> impl TypedValueParser<Value = Name> {
    OsStringValueParser::new().try_map(|name: OsString| {
        let mut name = name.into_vec();
        name.pop_if(|last| *last == b'/');
        check_name(&name).map(|()| Name(name))
    })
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

pub fn local_time(snapshot: &stored::Snapshot, zone: &TimeZone) -> jiff::ZonedDateTime {
    Timestamp::from_second(snapshot.time.seconds)
        .unwrap_or_default()
        .to_zoned_datetime(zone.clone())
}

/// The oldest first.
pub fn list(target: &Target) -> Result<Vec<stored::Snapshot>> {
    let (numbered, _): (Vec<(u64, _)>, _) = target.ask(&Request::ListSnapshots, &Bar::new())?;
    Ok(numbered.into_iter().map(|(_, snapshot)| snapshot).collect())
}

impl Common {
    fn ask<T: serde::de::DeserializeOwned>(&self, request: Request) -> Result<T> {
        Ok(Target::find(&self.target)?.ask(&request, &Bar::new())?.0)
    }

    pub fn print(&self, json: impl Serialize, text: String) -> Result<()> {
        if self.json {
            output::print_json(&json)
        } else {
            output::print(text)
        }
    }
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        match self {
            Snapshot::Create { common, name } => {
                let made = Shown::from(&common.ask(Request::CreateSnapshot(name.0))?);
                let size = text::size(made.logical_bytes);
                common.print(&made, format!("took snapshot {} of {size}\n", made.name))
            }
            Snapshot::List(common) => {
                let all = list(&Target::find(&common.target)?)?;
                let shown: Vec<Shown> = all.iter().map(Shown::from).collect();
                common.print(serde_json::json!({ "snapshots": shown }), table(&all))
            }
            Snapshot::Delete { common, names } => {
                let shown: Vec<_> = names.iter().map(|name| printable_bytes(&name.0)).collect();
                let names = names.into_iter().map(|name| name.0).collect();
                common.ask::<()>(Request::DeleteSnapshots(names))?;
                common.print(serde_json::json!({ "deleted": shown }), String::new())
            }
            Snapshot::Restore { common, name } => {
                let restored = printable_bytes(&name.0);
                let kept = Shown::from(&common.ask(Request::RestoreSnapshot(name.0))?).name;
                let text = format!("restored {restored}; the state before is snapshot {kept}\n");
                common.print(
                    serde_json::json!({ "restored": restored, "kept": kept }),
                    text,
                )
            }
            Snapshot::Prune(prune) => prune.run(),
        }
    }
}

fn table(all: &[stored::Snapshot]) -> String {
    let row = |time: &str, files: &str, size: &str, name: &str| {
        format!("{time:<19}  {files:>9}  {size:>12}  {name}\n")
    };
    let zone = TimeZone::system();
    let rows = all.iter().map(|snapshot| {
        let (time, shown) = (
            local_time(snapshot, &zone).strftime("%F %T"),
            Shown::from(snapshot),
        );
        let size = text::size(shown.logical_bytes);
        row(
            &time.to_string(),
            &shown.files.to_string(),
            &size,
            &shown.name,
        )
    });
    let heading = all.first().map(|_| row("taken", "files", "size", "name"));
    heading.into_iter().chain(rows).collect()
}
