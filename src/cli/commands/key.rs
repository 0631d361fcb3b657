//! `dedupfs key`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use serde_json::json;

use crate::base::progress::NoProgress;
use crate::base::text;
use crate::cli::error::{about, unusable};
use crate::cli::target::Target;
use crate::cli::{open, output, passwords};
use crate::control::Request;
use crate::store::{self, Keys, NOT_ENCRYPTED, Setting, StoreConfig};

/// Show and change the passwords of an encrypted store
#[derive(clap::Subcommand)]
#[command(after_help = "\
Examples:
  dedupfs key add /mnt --new-password-file /root/second
  dedupfs key export /data >keys.json")]
pub enum Key {
    /// List the passwords, each by its id
    #[command(alias = "ls")]
    List(Common),
    /// Add a password, of up to eight. No data is rewritten
    Add {
        #[command(flatten)]
        common: Common,
        /// Read the new password from this file, and not from the terminal
        #[arg(long, value_name = "FILE")]
        new_password_file: Option<PathBuf>,
    },
    /// Remove a password, unless it is the last
    #[command(alias = "rm")]
    Remove {
        #[command(flatten)]
        common: Common,
        /// As `key list` shows it [default: that of the password which this command is given]
        id: Option<String>,
    },
    /// Print the wrapped keys and the settings, to keep elsewhere. They are of no use without a password
    Export {
        /// A store, or a path in a mount
        target: PathBuf,
    },
    /// Put exported keys back into a store that is not mounted
    Import {
        /// The store's directory
        store: PathBuf,
        /// What `key export` has printed
        file: PathBuf,
    },
}

/// The arguments that most of these have.
#[derive(clap::Args)]
pub struct Common {
    /// A store, or a path in a mount
    target: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Key {
    pub fn run(self) -> Result<()> {
        match self {
            Key::List(common) => list(&common),
            Key::Add {
                common,
                new_password_file,
            } => add(&common, new_password_file.as_deref()),
            Key::Remove { common, id } => remove(&common, id),
            Key::Export { target } => {
                output::print(encrypted(&Target::find(&target)?)?.0.to_text()?)
            }
            Key::Import { store, file } => import(&Target::directory(&store)?, &file),
        }
    }
}

fn encrypted(target: &Target) -> Result<(StoreConfig, Keys)> {
    let config = target.read_config()?;
    Ok((
        config,
        config.keys.ok_or_else(|| target.failed(NOT_ENCRYPTED))?,
    ))
}

fn change(target: &Target, change: Setting) -> Result<()> {
    target
        .ask::<String>(&Request::Configure(vec![change]), &NoProgress)
        .map(drop)
}

fn list(common: &Common) -> Result<()> {
    let (_, keys) = encrypted(&Target::find(&common.target)?)?;
    if common.json {
        let all = keys
            .slots()
            .map(|slot| json!({ "id": slot.id(), "time": text::utc(slot.time) }));
        return output::print_json(&json!({ "keys": all.collect::<Vec<_>>() }));
    }
    let lines = keys
        .slots()
        .map(|slot| format!("{}  added {}\n", slot.id(), text::utc(slot.time)));
    output::print(lines.collect::<String>())
}

fn add(common: &Common, file: Option<&Path>) -> Result<()> {
    let target = Target::find(&common.target)?;
    let (_, keys) = encrypted(&target)?;
    if file.is_none() && !target.is_served()? {
        // The present password is asked for before the new one.
        passwords::master_key(&target.store, &[keys])?;
    }
    let key = passwords::additional(&target.store, file)?;
    let id = key.id();
    change(&target, Setting::AddPassword(key))?;
    common.print("added", &id)
}

fn remove(common: &Common, id: Option<String>) -> Result<()> {
    let target = Target::find(&common.target)?;
    let (_, keys) = encrypted(&target)?;
    let id = match id {
        Some(id) => id.trim().to_ascii_lowercase(),
        None => passwords::master_key(&target.store, &[keys])?.1.id(),
    };
    change(&target, Setting::RemovePassword(id.clone()))?;
    common.print("removed", &id)
}

fn import(target: &Target, file: &Path) -> Result<()> {
    let mut text = Vec::new();
    File::open(file)
        .and_then(|file| file.take(1 << 16).read_to_end(&mut text))
        .map_err(|error| unusable(file, &error))?;
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    let exported = StoreConfig::parse(text)
        .ok()
        .and_then(|config| Some((config, config.keys?)));
    let (exported, keys) = exported.ok_or_else(|| {
        about(
            file,
            "it is not what `dedupfs key export` prints; check the path",
        )
    })?;
    let disk = target.lock(true)?;
    disk.set_cipher(Arc::new(passwords::master_key(&target.store, &[keys])?.0));
    let changes =
        store::import_keys(disk.clone(), exported).map_err(|error| target.failed(error))?;
    if !changes.is_empty() {
        let changed = open::run_request(disk, &Request::Configure(changes), &NoProgress);
        changed.map_err(|error| target.failed(error))?;
    }
    output::report("the exported passwords open the store again\n")
}

impl Common {
    fn print(&self, verb: &str, id: &str) -> Result<()> {
        if self.json {
            output::print_json(&json!({ verb: id }))
        } else {
            output::report(format_args!("{verb} password {id}\n"))
        }
    }
}
