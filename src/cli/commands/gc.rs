//! `dedupfs gc`.

use anyhow::Result;

use crate::base::text::size;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::control::request::Collect;

/// Give dead space back to the disk now, and wait for it
#[derive(clap::Args)]
#[command(
    after_help = "A mount also does this by itself, in the background.\n\nExample:\n  dedupfs gc /mnt"
)]
pub struct Gc {
    #[command(flatten)]
    common: Common,
    /// Also rewrite the packs that hold little dead space, which copies much to free little
    #[arg(long)]
    all: bool,
}

impl Gc {
    pub fn run(self, context: &Context) -> Result<()> {
        let done = context.ask(&self.common.find()?, Collect { all: self.all })?;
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
        self.common.print(done, context.unless_quiet(text))
    }
}
