//! `dedupfs config`.

use anyhow::Result;

use crate::base::text;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::upkeep;
use crate::control::request::Configure;
use crate::store::Setting;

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
    #[command(flatten)]
    common: Common,
    #[arg(value_name = "KEY=VALUE", value_parser = setting)]
    changes: Vec<Setting>,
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
    pub fn run(self, context: &Context) -> Result<()> {
        let changes = self.changes;
        let is_a_change = !changes.is_empty();
        let config = context.ask(&self.common.find()?, Configure { changes })?;
        let settings = config.settings;
        let lines = [
            ("chunker", settings.chunker.to_string()),
            ("chunk-size", text::exact_size(settings.chunk_size as u64)),
            ("hash", settings.hash.to_string()),
            ("compression", settings.compression.to_string()),
            ("delta", if settings.delta { "on" } else { "off" }.into()),
            ("parity", config.parity.to_string()),
            ("max-size", upkeep::max_size_as_text(config.max_size)),
            (
                "scrub-every",
                config.scrub_every.map_or("never".into(), text::duration),
            ),
        ];
        let text = lines
            .map(|(key, value)| format!("{key}={value}\n"))
            .concat();
        match is_a_change {
            true => self.common.print(config, context.unless_quiet(text)),
            false => self.common.print(config, text),
        }
    }
}
