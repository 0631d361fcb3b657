//! What the commands about snapshots share: the names that they take, and their measure.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};

use super::context::Context;
use super::target::Target;
use crate::base::text::parse_printable;
use crate::control::request::{ResolveName, UsageOfSnapshots};
use crate::fs::snapshot::{check_name, series};
use crate::fs::{Refusal, Time, Usage};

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

/// For the name of a series.
pub fn series_parser() -> impl TypedValueParser<Value = Name> {
    parser(series::check)
}

/// For a snapshot that exists. As it is printed, its name may be longer than a name can be.
pub fn name_parser() -> impl TypedValueParser<Value = Name> {
    parser(|typed| match parse_printable(typed) {
        Some(name) if check_name(&name).is_ok() => Ok(()),
        _ => check_name(typed),
    })
}

impl Name {
    /// The name that was meant, which may have been typed as it is printed, or as `SERIES@latest`.
    pub fn resolve(self, context: &Context, target: &Target) -> Result<Vec<u8>> {
        if !self.0.contains(&b'\\') && series::of(&self.0).is_none() {
            return Ok(self.0);
        }
        context.ask(target, ResolveName { typed: self.0 })
    }
}

/// What the snapshots with these numbers would free together. It only adds to a command's result,
/// so a failure is a warning.
pub fn usage_together(context: &Context, target: &Target, numbers: BTreeSet<u64>) -> Option<Usage> {
    let warn =
        |error: &_| tracing::warn!("cannot tell what the snapshots would free together: {error}");
    context
        .ask(target, UsageOfSnapshots { numbers })
        .inspect_err(warn)
        .ok()
}

/// Reads the time that a snapshot is dated at. Without an offset it is local.
pub fn parse_time(typed: &str) -> Result<Time, &'static str> {
    let local = || {
        let civil: jiff::civil::DateTime = typed.parse().ok()?;
        Some(
            civil
                .to_zoned_datetime(jiff::tz::TimeZone::system())
                .ok()?
                .timestamp(),
        )
    };
    let time = typed.parse().ok().or_else(local);
    let time =
        time.ok_or("write a time such as 2026-03-01, '2026-03-01 02:00' or 2026-03-01T02:00:00Z")?;
    let time = Time {
        seconds: jiff::Timestamp::as_second(time),
        nanos: time.subsec_nanosecond().unsigned_abs(),
    };
    match time.seconds >= 0 && time <= Time::now() {
        true => Ok(time),
        false => Err("give a time from 1970 up to now"),
    }
}

/// Limits a command to some series.
#[derive(clap::Args)]
pub struct SeriesFlag {
    /// Only the snapshots named SERIES@…. It may be repeated
    #[arg(long, value_parser = series_parser())]
    pub series: Vec<Name>,
}

impl SeriesFlag {
    pub fn typed(&self) -> Vec<Vec<u8>> {
        self.series.iter().map(|it| it.0.clone()).collect()
    }
}
