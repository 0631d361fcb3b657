//! `dedupfs key`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::base::text;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::error::{About, about, unusable};
use crate::cli::target::Target;
use crate::cli::{output, passwords};
use crate::control::request::Configure;
use crate::store::{self, Keys, NOT_ENCRYPTED, Setting, StoreConfig};
use crate::volume::unmounted;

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

impl Key {
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Key::List(common) => list(&common),
            Key::Add {
                common,
                new_password_file,
            } => add(context, &common, new_password_file.as_deref()),
            Key::Remove { common, id } => remove(context, &common, id),
            Key::Export { target } => {
                output::print(encrypted(&Target::find(&target)?)?.0.to_text()?)
            }
            Key::Import { store, file } => import(context, &Target::directory(&store)?, &file),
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

fn list(common: &Common) -> Result<()> {
    let (_, keys) = encrypted(&common.find()?)?;
    let all: Vec<_> = keys
        .slots()
        .map(|it| (it.id(), text::utc(it.time)))
        .collect();
    let objects = all
        .iter()
        .map(|(id, time)| json!({ "id": id, "time": time }));
    let lines = all.iter().map(|(id, time)| format!("{id}  added {time}\n"));
    common.print(
        json!({ "keys": objects.collect::<Vec<_>>() }),
        lines.collect::<String>(),
    )
}

fn add(context: &Context, common: &Common, file: Option<&Path>) -> Result<()> {
    let target = common.find()?;
    let (_, keys) = encrypted(&target)?;
    if file.is_none() && !target.is_served()? {
        // The present password is asked for before the new one.
        context.passwords.master_key(&target.store, keys)?;
    }
    let key = passwords::additional(&target.store, file)?;
    let id = key.id();
    let changes = vec![Setting::AddPassword(key)];
    context.ask(&target, Configure { changes })?;
    report(context, common, "added", &id)
}

fn remove(context: &Context, common: &Common, id: Option<String>) -> Result<()> {
    let target = common.find()?;
    let (_, keys) = encrypted(&target)?;
    let id = match id {
        Some(id) => id.trim().to_ascii_lowercase(),
        None => context.passwords.master_key(&target.store, keys)?.1.id(),
    };
    let changes = vec![Setting::RemovePassword(id.clone())];
    context.ask(&target, Configure { changes })?;
    report(context, common, "removed", &id)
}

fn import(context: &Context, target: &Target, file: &Path) -> Result<()> {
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
    let disk = context.lock(target, true)?;
    disk.set_cipher(context.passwords.master_key(&target.store, keys)?.0);
    let changes = store::import_keys(disk.clone(), exported).about(&target.store)?;
    if !changes.is_empty() {
        unmounted::run(disk, true, |volume| volume.configure(&changes)).about(&target.store)?;
    }
    output::print(context.unless_quiet("the exported passwords open the store again\n"))
}

fn report(context: &Context, common: &Common, verb: &str, id: &str) -> Result<()> {
    let text = context.unless_quiet(format!("{verb} password {id}\n"));
    common.print(json!({ verb: id }), text)
}
