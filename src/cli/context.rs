//! What every command is given: the flags that they all take, and what follows from those.

use std::time::Duration;

use anyhow::Result;

use super::bar::Bar;
use super::log::Log;
use super::passwords::{PasswordFlags, Passwords};
use crate::base::text;

pub const USUAL_PATIENCE: Duration = Duration::from_secs(5);

/// A night's backup must not be lost to a prune or a check.
pub const SERVER_PATIENCE: Duration = Duration::from_secs(3600);

/// The flags that every command takes.
#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct GlobalFlags {
    /// How long to wait for a store that another command holds [default: 5s, and 1h for serve]
    #[arg(long, global = true, value_name = "DURATION", value_parser = text::parse_duration, overrides_with = "wait")]
    wait: Option<Duration>,
    /// Print no progress and no report of success
    #[arg(short, long, global = true, overrides_with = "quiet")]
    quiet: bool,
    #[command(flatten)]
    passwords: PasswordFlags,
}

/// The surroundings of one run of a command. Dropping it wipes the passwords.
pub struct Context {
    pub passwords: Passwords,
    /// How long a process that holds a store, and is not a mount that is closing, is waited for.
    pub patience: Duration,
    pub log: Log,
    is_quiet: bool,
}

impl Context {
    /// Also starts the log, so a process has only one.
    pub fn new(flags: GlobalFlags, usual_patience: Duration) -> Result<Context> {
        Ok(Context {
            passwords: Passwords::new(flags.passwords)?,
            patience: flags.wait.unwrap_or(usual_patience),
            log: Log::start(flags.quiet),
            is_quiet: flags.quiet,
        })
    }

    /// A report of success, which `--quiet` leaves unsaid.
    pub fn unless_quiet(&self, text: impl Into<String>) -> String {
        if self.is_quiet {
            String::new()
        } else {
            text.into()
        }
    }

    pub fn bar(&self) -> Bar {
        Bar::new(self.is_quiet)
    }
}
