//! `dedupfs snapshot create`.

use std::path::PathBuf;

use anyhow::Result;

use super::snapshot_list::Shown;
use crate::base::text;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::snapshots::{Name, new_name_parser, parse_time, series_parser};
use crate::control::request::CreateSnapshot;
use crate::fs::Time;
use crate::fs::snapshot::{NewSnapshot, series};

/// Take a snapshot of all that has been written
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("naming").required(true),
    after_help = "\
Examples:
  dedupfs snapshot create /mnt \"$(date -I)\" --unique
  dedupfs snapshot create /mnt --series shop --path dumps/shop"
)]
pub struct Create {
    #[command(flatten)]
    common: Common,
    /// Any file name
    #[arg(value_parser = new_name_parser(), group = "naming")]
    name: Option<Name>,
    /// Name it SERIES@TIME
    #[arg(long, value_parser = series_parser(), group = "naming")]
    series: Option<Name>,
    /// If the name is taken, use NAME.2, NAME.3 and so on, so that a script can run twice
    #[arg(long)]
    unique: bool,
    /// Take only this directory, given from the mount's root. It keeps that path
    #[arg(long, value_name = "DIR")]
    path: Option<PathBuf>,
    /// Date the snapshot, as for history from another tool
    #[arg(long, value_parser = parse_time)]
    time: Option<Time>,
}

impl Create {
    pub fn run(self, context: &Context) -> Result<()> {
        let target = self.common.find()?;
        let is_whole = self.path.is_none();
        let mut new = NewSnapshot {
            name: self.name.map(|it| it.0).unwrap_or_default(),
            is_numbered: self.unique,
            time: self.time,
            path: self.path.map(|it| it.into_os_string().into_encoded_bytes()),
        };
        if let Some(Name(series)) = &self.series {
            new.name = series::name_at(series, self.time.unwrap_or_else(Time::now));
            new.is_numbered = true;
        }
        let made = Shown::from(&context.ask(&target, CreateSnapshot { new })?);
        if is_whole {
            self.common
                .warn_if_part(&target, "the snapshot holds the whole tree");
        }
        let size = text::size(made.logical_bytes);
        let text = format!("took snapshot {} of {size}\n", made.name);
        self.common.print(made, context.unless_quiet(text))
    }
}
