//! `dedupfs optimize`.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::base::text::{self, size};
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::output;
use crate::control::request;
use crate::volume::Stats;

/// Store the data smaller now, and wait for it
#[derive(clap::Args)]
#[command(after_help = "\
A mount also does this by itself when it is idle, unless its store is in a bucket.

Examples:
  dedupfs optimize /mnt
  dedupfs optimize /data --level 19 --max-duration 8h")]
pub struct Optimize {
    #[command(flatten)]
    common: Common,
    /// zstd's level, from 1 to 22 [default: 9, or the store's own if that is higher]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1..=22))]
    level: Option<i32>,
    /// Stop after about this long. The next run goes on from there
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    max_duration: Option<Duration>,
}

impl Optimize {
    pub fn run(self, context: &Context) -> Result<()> {
        let target = self.common.find()?;
        if target.config().is_some_and(|config| config.has_bucket) {
            self.announce_download(&context.ask(&target, request::Stats {})?)?;
        }
        let request = request::Optimize {
            level: self.level,
            max_duration: self.max_duration,
        };
        let done = context.ask(&target, request)?;
        let mut text = format!(
            "freed {}; the store takes {}\n",
            size(done.freed_bytes),
            size(done.stored_bytes)
        );
        if !done.finished {
            text += "the time is up; run this again to go on\n";
        }
        self.common.print(done, context.unless_quiet(text))
    }

    fn announce_download(&self, stats: &Stats) -> Result<()> {
        // Another level may be new to all of the data.
        let bytes = if self.level.is_some() {
            stats.stored_bytes
        } else {
            stats.unoptimized_bytes
        };
        if bytes > 0 {
            tracing::warn!(
                "this downloads up to {} from the bucket, with the bases and older versions that it needs, and uploads most of it again",
                size(bytes)
            );
            ensure!(output::confirm("Go on?")?, "nothing was optimized");
        }
        Ok(())
    }
}
