//! `dedupfs gc`.

use std::path::PathBuf;

use anyhow::Result;

use crate::base::text::size;
use crate::cli::output::{self, Bar};
use crate::cli::target::Target;
use crate::control::Request;

/// Give dead space back to the disk now, and wait for it
#[derive(clap::Args)]
#[command(
    after_help = "A mount also does this by itself, in the background.\n\nExample:\n  dedupfs gc /mnt"
)]
pub struct Gc {
    /// A store, or a path in a mount
    target: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Gc {
    pub fn run(self) -> Result<()> {
        let ((before, after), _): ((u64, u64), _) =
            Target::find(&self.target)?.ask(&Request::Collect, &Bar::new())?;
        let freed = before.saturating_sub(after);
        if self.json {
            return output::print_json(
                &serde_json::json!({ "freed_bytes": freed, "stored_bytes": after }),
            );
        }
        output::print(format_args!(
            "freed {}; the store takes {}\n",
            size(freed),
            size(after)
        ))
    }
}
