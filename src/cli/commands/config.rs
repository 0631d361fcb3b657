//! `dedupfs config`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use crate::base::progress::NoProgress;
use crate::base::text;
use crate::cli::target::Target;
use crate::cli::{output, upkeep};
use crate::control::Request;
use crate::store::{Setting, StoreConfig};

/// Show or change a store's settings
#[derive(clap::Args)]
#[command(after_help = "\
These can be changed:
  compression  zstd, zstd:LEVEL or none
  delta        on or off

  parity       a percentage from 0 to 25
  max-size     a size, or none
  scrub-every  a duration, or never
New data follows a change at once. `dedupfs optimize` applies compression and delta to the old,
and a mount or `dedupfs gc` applies parity.

Example:
  dedupfs config /mnt compression=zstd:3 delta=off")]
pub struct Config {
    /// A store, or a path in a mount
    target: PathBuf,
    #[arg(value_name = "KEY=VALUE", value_parser = setting)]
    changes: Vec<Setting>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn setting(text: &str) -> Result<Setting, String> {
    let (key, value) = text
        .split_once('=')
        .ok_or("write KEY=VALUE, such as compression=zstd:3")?;
    match key.trim().to_ascii_lowercase().replace('_', "-").as_str() {
        "compression" => value.parse().map(Setting::Compression),
        "delta" => switch(value).map(Setting::Delta),
        "parity" => upkeep::parse_parity(value).map(Setting::Parity),
        "max-size" => upkeep::parse_max_size(value).map(Setting::MaxSize),
        "scrub-every" => upkeep::parse_scrub_every(value).map(Setting::ScrubEvery),
        "chunker" | "chunk-size" | "hash" => {
            Err("that is fixed when a store is made; make a new one, and copy the files".into())
        }
        _ => Err("there is no such setting; see `dedupfs config --help`".into()),
    }
}

fn switch(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "on" | "yes" | "true" | "1" => Ok(true),
        "off" | "no" | "false" | "0" => Ok(false),
        _ => Err("write on or off".into()),
    }
}

impl Config {
    pub fn run(self) -> Result<()> {
        let target = Target::find(&self.target)?;
        let is_a_change = !self.changes.is_empty();
        let (text, _): (String, _) = target.ask(&Request::Configure(self.changes), &NoProgress)?;
        let config = StoreConfig::parse(text.as_bytes()).map_err(|error| target.failed(error))?;
        let scrub_every = config.scrub_period().map(|period| period.as_secs());
        if self.json {
            let mut all = json!(config.settings);
            all["parity"] = json!(config.upkeep.parity);
            all["max_size"] = json!(config.upkeep.max_size);
            all["scrub_every"] = json!(scrub_every);
            return output::print_json(&all);
        }
        let settings = config.settings;
        let lines = [
            ("chunker", settings.chunker.to_string()),
            ("chunk-size", text::exact_size(settings.chunk_size as u64)),
            ("hash", settings.hash.to_string()),
            ("compression", settings.compression.to_string()),
            ("delta", if settings.delta { "on" } else { "off" }.into()),
            ("parity", config.upkeep.parity.to_string()),
            ("max-size", upkeep::max_size_as_text(config.upkeep.max_size)),
            (
                "scrub-every",
                scrub_every.map_or("never".into(), text::duration),
            ),
        ];
        let text = lines
            .map(|(key, value)| format!("{key}={value}\n"))
            .concat();
        if is_a_change {
            output::report(text)
        } else {
            output::print(text)
        }
    }
}
