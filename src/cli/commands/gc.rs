//! `dedupfs gc`.

use std::path::PathBuf;

use anyhow::Result;

use crate::base::text::size;
use crate::cli::output::{self, Bar};
use crate::cli::target::Target;
use crate::control::Request;
use crate::volume::Collected;

/// Give dead space back to the disk now, and wait for it
#[derive(clap::Args)]
#[command(
    after_help = "A mount also does this by itself, in the background.\n\nExample:\n  dedupfs gc /mnt"
)]
pub struct Gc {
    /// A store, or a path in a mount
    target: PathBuf,
    /// Also rewrite the packs that hold little dead space, which copies much to free little
    #[arg(long)]
    all: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Gc {
    pub fn run(self) -> Result<()> {
        let request = if self.all {
            Request::CollectAll
        } else {
            Request::Collect
        };
        let (done, _): (Collected, _) = Target::find(&self.target)?.ask(&request, &Bar::new())?;
        if self.json {
            return output::print_json(&done);
        }
        let mut text = format!(
            "freed {}; the store takes {}\n",
            size(done.freed_bytes),
            size(done.stored_bytes)
        );
        if done.remaining_bytes > 0 {
            text += &format!(
                "`gc --all` would free {} more, and copy {} to do so\n",
                size(done.remaining_bytes),
                size(done.remaining_copy_bytes)
            );
        }
        output::report(text)
    }
}
