//! The settings for looking after a store, as flags and `config` take them.

use std::path::Path;

use anyhow::Result;

use super::error::{WrongCall, about};
use crate::base::text;
use crate::store::Upkeep;

/// Those that a new store can be given.
#[derive(clap::Args, Clone, Copy, Debug, Default)]
#[command(next_help_heading = "Settings of a new store")]
pub struct UpkeepFlags {
    /// Extra space for healing bad sectors, from 0 to 25 [default: 1, and 0 in a bucket]
    #[arg(long, value_name = "PERCENT", value_parser = parse_parity)]
    parity: Option<u8>,
    /// The most that the store may take on its disk
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    max_size: Option<u64>,
}

impl UpkeepFlags {
    pub fn for_new_store(self, has_bucket: bool) -> Result<Upkeep> {
        let usual_parity = if has_bucket {
            0
        } else {
            Upkeep::DEFAULT_PARITY
        };
        let upkeep = Upkeep {
            parity: self.parity.unwrap_or(usual_parity),
            max_size: self.max_size,
            scrub_every: None,
        };
        match upkeep.objection_in_bucket().filter(|_| has_bucket) {
            Some(why) => Err(WrongCall(why.into()).into()),
            None => Ok(upkeep),
        }
    }

    /// Flags may repeat what an existing store has, but not contradict it.
    pub fn agree_with(self, store: &Path, has: Upkeep) -> Result<()> {
        let (name, value) = if self.parity.is_some_and(|asked| asked != has.parity) {
            ("parity", has.parity.to_string())
        } else if self.max_size.is_some() && self.max_size != has.max_size {
            ("max-size", max_size_as_text(has.max_size))
        } else {
            return Ok(());
        };
        Err(about(
            store,
            format_args!(
                "it has {name}={value}; leave out --{name}, or change that with `dedupfs config`"
            ),
        ))
    }
}

fn means_none(text: &str) -> bool {
    matches!(
        text.trim().to_ascii_lowercase().as_str(),
        "0" | "off" | "no" | "none" | "never"
    )
}

pub fn parse_parity(text: &str) -> Result<u8, String> {
    match text.trim().trim_end_matches('%').trim_end().parse() {
        Ok(percent @ ..=Upkeep::MOST_PARITY) => Ok(percent),
        _ if means_none(text) => Ok(0),
        _ => Err(format!(
            "write a whole percentage from 0 to {}",
            Upkeep::MOST_PARITY
        )),
    }
}

fn parse_limit(text: &str) -> Result<u64, String> {
    match text::parse_size(text)? {
        bytes @ Upkeep::LEAST_MAX_SIZE.. => Ok(bytes),
        _ => Err(format!(
            "a store needs at least {}",
            text::exact_size(Upkeep::LEAST_MAX_SIZE)
        )),
    }
}

pub fn parse_max_size(text: &str) -> Result<Option<u64>, String> {
    (!means_none(text)).then(|| parse_limit(text)).transpose()
}

/// In seconds, with zero for never.
pub fn parse_scrub_every(text: &str) -> Result<u64, String> {
    if means_none(text) {
        Ok(0)
    } else {
        Ok(text::parse_duration(text)?.as_secs())
    }
}

pub fn max_size_as_text(limit: Option<u64>) -> String {
    limit.map_or("none".into(), text::exact_size)
}
