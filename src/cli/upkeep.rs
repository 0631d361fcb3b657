//! The settings for looking after a store, as flags and `config` take them.

use crate::base::text;
use crate::store::Upkeep;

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

pub fn parse_limit(text: &str) -> Result<u64, String> {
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
