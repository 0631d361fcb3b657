//! `dedupfs gc`.

use anyhow::Result;

use crate::base::text::size;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::target::Target;
use crate::control::request::{Collect, ForecastCollection};

/// Give dead space back to the disk now, and wait for it
#[derive(clap::Args)]
#[command(
    after_help = "A mount also does this by itself, in the background.\n\nExamples:\n  dedupfs gc /mnt\n  dedupfs gc s3://backups/host --dry-run"
)]
pub struct Gc {
    #[command(flatten)]
    common: Common,
    /// Also rewrite the packs that hold little dead space, which copies much to free little
    #[arg(long)]
    all: bool,
    /// Say what would be freed, copied and downloaded, and do none of it
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Gc {
    pub fn run(self, context: &Context) -> Result<()> {
        let target = self.common.find()?;
        if self.dry_run {
            return self.forecast(context, &target);
        }
        let done = context.ask(&target, Collect { all: self.all })?;
        let mut text = format!(
            "freed {}; the store takes {}\n",
            size(done.freed_bytes),
            size(done.stored_bytes)
        );
        if done.retired_bytes > 0 {
            let retired = size(done.retired_bytes);
            text +=
                &format!("{retired} stay in the bucket until a writer finds their grace over\n");
        }
        text += &remainder(done.remaining_bytes, done.remaining_copy_bytes);
        self.common.print(done, context.unless_quiet(text))
    }

    /// The store is opened for writing only if it has to be.
    fn forecast(&self, context: &Context, target: &Target) -> Result<()> {
        let all = self.all;
        let ask = |may_count| context.ask(target, ForecastCollection { all, may_count });
        let forecast = match ask(false)? {
            None => ask(true)?,
            forecast => forecast,
        };
        let why = "its last deletions are not counted yet, and this mount is read-only; run this where it can be written";
        let forecast = forecast.ok_or_else(|| target.failed(why))?;
        let text = format!(
            "would free {}, copy {} and download {}\n{}",
            size(forecast.freed_bytes),
            size(forecast.copy_bytes),
            size(forecast.download_bytes),
            remainder(forecast.remaining_bytes, forecast.remaining_copy_bytes)
        );
        self.common.print(forecast, text)
    }
}

fn remainder(dead_bytes: u64, live_bytes: u64) -> String {
    if dead_bytes == 0 {
        return String::new();
    }
    let [dead, live] = [dead_bytes, live_bytes].map(size);
    format!("`gc --all` would free {dead} more, and copy {live} to do so\n")
}
