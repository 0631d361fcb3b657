//! `dedupfs snapshot list`.

use anyhow::Result;
use jiff::tz::TimeZone;
use serde::Serialize;

use crate::base::text::{self, printable_bytes};
use crate::cli::address::Address;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::endpoint::Shell;
use crate::cli::error::About;
use crate::cli::repository::over_login;
use crate::cli::snapshots::SeriesFlag;
use crate::control::request::ListSnapshots;
use crate::fs::Time;
use crate::fs::inode::TreeStats;
use crate::fs::snapshot::listing::Listed;
use crate::fs::snapshot::{Snapshot, series};
use crate::repository::Repository;
use crate::transfer::message::Role;

/// List the snapshots, the oldest first, here or at [user@]host:path
#[derive(clap::Args)]
#[command(after_help = "\
The origin is the id of the store where a snapshot was taken. \"own\" marks the listed store itself.

Examples:
  dedupfs snapshot list /mnt
  dedupfs snapshot list backup@nas:/srv/backups")]
pub struct List {
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    series: SeriesFlag,
    #[command(flatten)]
    shell: Shell,
}

/// A snapshot, with the keys that `--json` gives it.
#[derive(Serialize)]
pub struct Shown {
    pub name: String,
    pub time: String,
    pub files: u64,
    pub logical_bytes: u64,
}

/// A snapshot, with the further keys that only a list has.
#[derive(Serialize)]
struct Line {
    #[serde(flatten)]
    shown: Shown,
    series: Option<String>,
    /// `None` for one that was made in this store.
    arrived: Option<String>,
    held: bool,
    origin: String,
}

fn in_utc(time: Time) -> String {
    text::utc(time.seconds.try_into().unwrap_or(0))
}

impl Shown {
    fn new(name: &[u8], time: Time, tree_stats: TreeStats) -> Shown {
        Shown {
            name: printable_bytes(name),
            time: in_utc(time),
            files: tree_stats.files,
            logical_bytes: tree_stats.logical_bytes,
        }
    }
}

impl From<&Snapshot> for Shown {
    fn from(snapshot: &Snapshot) -> Shown {
        Shown::new(&snapshot.name, snapshot.time, snapshot.tree_stats)
    }
}

impl From<&Listed> for Line {
    fn from(listed: &Listed) -> Line {
        Line {
            shown: Shown::new(&listed.name, listed.time, listed.tree_stats),
            series: series::of(&listed.name).map(printable_bytes),
            arrived: listed.arrived.map(in_utc),
            held: listed.is_held,
            origin: format!("{:08x}", u32::from_be_bytes(listed.origin)),
        }
    }
}

impl List {
    pub fn run(self, context: &Context) -> Result<()> {
        let address = Address::of_target(&self.common.target)?;
        let series = self.series.typed();
        let all = if address.login.is_none() {
            let target = self.common.find()?;
            let salt = target.config().map(|config| config.salt);
            context
                .ask(&target, ListSnapshots { series })?
                .describe(salt)
        } else {
            let list = |far: &dyn Repository| far.snapshots(&series).about(&address.typed);
            over_login(context, &address, &self.shell, Role::Read, list)?
        };
        let lines: Vec<Line> = all.iter().map(Line::from).collect();
        self.common
            .print(serde_json::json!({ "snapshots": lines }), table(&all))
    }
}

fn table(all: &[Listed]) -> String {
    let row = |[time, files, size, origin, hold, name]: [&str; 6]| {
        format!("{time:<19}  {files:>9}  {size:>12}  {origin:<12}  {hold:<4}  {name}\n")
    };
    let zone = TimeZone::system();
    let mut table = String::new();
    for listed in all {
        if table.is_empty() {
            table += &row(["taken", "files", "size", "origin", "hold", "name"]);
        }
        let line = Line::from(listed);
        table += &row([
            &listed.time.in_zone(&zone).strftime("%F %T").to_string(),
            &line.shown.files.to_string(),
            &text::size(line.shown.logical_bytes),
            &(line.origin + if listed.is_own { " own" } else { "" }),
            if line.held { "held" } else { "-" },
            &line.shown.name,
        ]);
    }
    table
}
