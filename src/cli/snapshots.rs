//! What the commands about snapshots share: their arguments, and the list.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::output::{self, Bar};
use super::target::Target;
use crate::base::text::{parse_printable, printable};
use crate::control::{Request, SnapshotRequest};
use crate::fs::snapshot::listing::Catalog;
use crate::fs::snapshot::{Snapshot, check_name, resolve_name};
use crate::fs::{Refusal, Time, Usage};

/// A part of how a mount of an older version refuses a request.
const UNKNOWN_REQUEST: &str = "does not know this command";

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
fn parser(check: fn(&[u8]) -> Result<(), Refusal>) -> impl TypedValueParser<Value = Name> {
    OsStringValueParser::new().try_map(move |name: OsString| {
        let mut name = name.into_vec();
        name.pop_if(|last| *last == b'/');
        check(&name).map(|()| Name(name))
    })
}

/// For a snapshot that is to be made.
pub fn new_name_parser() -> impl TypedValueParser<Value = Name> {
    parser(check_name)
}

/// For a snapshot that exists. As it is printed, its name may be longer than a name can be.
pub fn name_parser() -> impl TypedValueParser<Value = Name> {
    parser(|typed| match parse_printable(typed) {
        Some(name) if check_name(&name).is_ok() => Ok(()),
        _ => check_name(typed),
    })
}

impl Name {
    /// The name that was meant, which may have been typed as it is printed.
    pub fn resolve(self, target: &Target) -> Result<Vec<u8>> {
        if !self.0.contains(&b'\\') {
            return Ok(self.0);
        }
        Ok(resolve_name(&list(target)?, &self.0))
    }
}

impl Common {
    pub fn print(&self, json: impl Serialize, text: String) -> Result<()> {
        if self.json {
            output::print_json(&json)
        } else {
            output::print(text)
        }
    }

    /// The same for what has been done, which `--quiet` leaves unsaid.
    pub fn report(&self, json: impl Serialize, text: String) -> Result<()> {
        self.print(
            json,
            if output::is_quiet() {
                String::new()
            } else {
                text
            },
        )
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

pub fn local_time(time: Time, zone: &TimeZone) -> jiff::ZonedDateTime {
    Timestamp::from_second(time.seconds)
        .unwrap_or_default()
        .to_zoned_datetime(zone.clone())
}

/// The oldest first, each with its number, which rises in the order in which they came to the store.
pub fn list(target: &Target) -> Result<Vec<(u64, Snapshot)>> {
    ask(target, Request::ListSnapshots)
}

/// The same with the holds. A mount that does not know holds has none.
pub fn catalog(target: &Target) -> Result<Catalog> {
    match ask(target, SnapshotRequest::List) {
        Err(error) if error.to_string().contains(UNKNOWN_REQUEST) => Ok(Catalog {
            snapshots: list(target)?,
            held: BTreeSet::new(),
        }),
        catalog => catalog,
    }
}

/// What the snapshots with these numbers would free together. It only adds to a command's result,
/// so a failure is a warning.
pub fn usage_together(target: &Target, numbers: BTreeSet<u64>) -> Option<Usage> {
    match ask(target, SnapshotRequest::Usage(numbers)) {
        Ok(usage) => Some(usage),
        Err(error) => {
            tracing::warn!("cannot tell what the snapshots would free together: {error}");
            None
        }
    }
}

pub fn ask<T: DeserializeOwned>(target: &Target, request: impl Into<Request>) -> Result<T> {
    Ok(target.ask(&request.into(), &Bar::new())?.0)
}

impl From<SnapshotRequest> for Request {
    fn from(request: SnapshotRequest) -> Request {
        Request::Snapshots(request)
    }
}
