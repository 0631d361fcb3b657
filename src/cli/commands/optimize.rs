//! `dedupfs optimize`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::base::progress::NoProgress;
use crate::base::text::{self, size};
use crate::cli::output::{self, Bar};
use crate::cli::target::Target;
use crate::control::Request;
use crate::volume::{Optimized, Stats};

/// Store the data smaller now, and wait for it
#[derive(clap::Args)]
#[command(after_help = "\
A mount also does this by itself when it is idle, unless its store is in a bucket.

Examples:
  dedupfs optimize /mnt
  dedupfs optimize /data --level 19 --max-duration 8h")]
pub struct Optimize {
    /// A store, or a path in a mount
    target: PathBuf,
    /// zstd's level, from 1 to 22 [default: 9, or the store's own if that is higher]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1..=22))]
    level: Option<i32>,
    /// Stop after about this long. The next run goes on from there
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    max_duration: Option<Duration>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Optimize {
    pub fn run(self) -> Result<()> {
        let target = Target::find(&self.target)?;
        if target.config().is_some_and(|config| config.has_bucket) {
            self.announce_download(&target)?;
        }
        let request = Request::Optimize {
            level: self.level,
            max_duration: self.max_duration,
        };
        let (done, _): (Optimized, _) = target.ask(&request, &Bar::new())?;
        if self.json {
            return output::print_json(&done);
        }
        let mut text = format!(
            "freed {}; the store takes {}\n",
            size(done.freed_bytes),
            size(done.stored_bytes)
        );
        if !done.finished {
            text += "the time is up; run this again to go on\n";
        }
        output::report(text)
    }

    fn announce_download(&self, target: &Target) -> Result<()> {
        let (stats, _): (Stats, _) = target.ask(&Request::Stats, &NoProgress)?;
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
