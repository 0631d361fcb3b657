//! What the commands about snapshots share: their arguments, and the list.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;

use super::output::{self, Bar};
use super::target::Target;
use crate::base::text::printable;
use crate::control::Request;
use crate::fs::snapshot::{Snapshot, check_name};

/// The arguments of every `snapshot` command.
#[derive(clap::Args)]
pub struct Common {
    /// A store, or a path in a mount
    pub target: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

/// A name that a snapshot can have.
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

impl Common {
    pub fn print(&self, json: impl Serialize, text: String) -> Result<()> {
        if self.json {
            output::print_json(&json)
        } else {
            output::print(text)
        }
    }

    /// Warns if the target is only a part of a mount, and says whether it is. `what` is what the
    /// command does all the same.
    pub fn warn_if_part(&self, target: &Target, what: &str) -> bool {
        let is_part = target.is_part(&self.target);
        if is_part {
            let path = printable(&self.target);
            tracing::warn!("{path} is only a part of its mount, but {what}");
        }
        is_part
    }
}

pub fn local_time(snapshot: &Snapshot, zone: &TimeZone) -> jiff::ZonedDateTime {
    Timestamp::from_second(snapshot.time.seconds)
        .unwrap_or_default()
        .to_zoned_datetime(zone.clone())
}

/// The oldest first, each with its number, which rises in the order in which they came to the store.
pub fn list(target: &Target) -> Result<Vec<(u64, Snapshot)>> {
    Ok(target.ask(&Request::ListSnapshots, &Bar::new())?.0)
}
