//! `dedupfs key`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::base::text;
use crate::cli::bucket_cache::CacheFlags;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::error::{About, about, refuse_bucket, unusable};
use crate::cli::target::Target;
use crate::cli::{output, passwords};
use crate::control::request::{ChangePasswords, Configure};
use crate::crypto::{Cipher, OpenedSlots};
use crate::disk::LONGEST_SMALL_FILE;
use crate::store::{self, Keys, NO_SUCH_PASSWORD, NOT_ENCRYPTED, PasswordChange, StoreConfig};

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
    /// Remove a password, unless it is the last, and start a new key for new data
    #[command(alias = "rm")]
    Remove {
        #[command(flatten)]
        common: Common,
        /// As `key list` shows it [default: that of the password which this command is given]
        #[arg(value_name = "ID")]
        ids: Vec<String>,
    },
    /// Print the wrapped keys and the settings, to keep elsewhere. They are of no use without a password
    Export {
        /// A store, a path in a mount, or s3://BUCKET/PREFIX
        target: PathBuf,
        #[command(flatten)]
        cache: CacheFlags,
    },
    /// Put exported keys back into a store that is not mounted
    Import {
        /// The store's directory
        store: PathBuf,
        /// What `key export` has printed
        file: PathBuf,
        /// Take an export from before a password was removed, and lose what was written since
        #[arg(long)]
        force: bool,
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
            Key::Remove { common, ids } => remove(context, &common, &ids),
            Key::Export { target, cache } => {
                output::print(encrypted(&Target::named(&target, &cache)?)?.0.to_text()?)
            }
            Key::Import { store, file, force } => {
                refuse_bucket(&store)?;
                import(context, &Target::directory(&store)?, &file, force)
            }
        }
    }
}

fn encrypted(target: &Target) -> Result<(StoreConfig, Keys)> {
    let config = target.read_config()?;
    let keys = config.keys.clone();
    Ok((config, keys.ok_or_else(|| target.failed(NOT_ENCRYPTED))?))
}

/// The keys that a change starts from. A bucket may have later ones than its directory.
fn latest_keys(context: &Context, target: &Target) -> Result<Keys> {
    if encrypted(target)?.0.has_bucket && target.bucket.is_none() {
        context.ask(target, Configure { changes: vec![] })?;
    }
    Ok(encrypted(target)?.1)
}

fn slots_of(cipher: &Cipher) -> Result<OpenedSlots> {
    Ok(cipher.opened_slots().ok_or(store::Error::Bug)?.clone())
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
    let keys = latest_keys(context, &target)?;
    if file.is_none() && !target.is_served()? {
        // The present password is asked for before the new one.
        context.passwords.cipher(&target.store, &keys)?;
    }
    let password = passwords::additional(&target.store, file)?;
    let (id, step, text) = match keys.unlock(&password) {
        Some(cipher) => {
            let opened = slots_of(&cipher)?;
            let id = opened.ids[0].clone();
            let text = format!("that is password {id} already\n");
            (id, PasswordChange::Convert(opened), text)
        }
        None => {
            let (key, unlike) = (passwords::key_of(&password)?, keys.ids());
            let text = format!("added password {}\n", key.id());
            (key.id(), PasswordChange::Add { key, unlike }, text)
        }
    };
    context.ask(&target, ChangePasswords { steps: vec![step] })?;
    common.print(json!({ "added": id }), context.unless_quiet(text))
}

fn remove(context: &Context, common: &Common, typed: &[String]) -> Result<()> {
    let target = common.find()?;
    let keys = latest_keys(context, &target)?;
    let mut ids: Vec<_> = typed
        .iter()
        .map(|id| id.trim().to_ascii_lowercase())
        .collect();
    if ids.iter().any(|id| !keys.ids().contains(id)) {
        return Err(target.failed(NO_SUCH_PASSWORD));
    }
    let mut known = Vec::new();
    if ids.is_empty() || !target.is_served()? {
        let given = slots_of(&*context.passwords.cipher(&target.store, &keys)?)?;
        if ids.is_empty() {
            ids.push(given.ids[0].clone());
        }
        known.push(given);
    }
    ask_for_unconverted(&target, &keys, &ids, &mut known)?;
    let named = ids.join(" ");
    let mut steps = Vec::new();
    for opened in known {
        // A password goes with all its slots.
        match opened.ids.iter().any(|id| ids.contains(id)) {
            true => ids.extend(opened.ids),
            false => steps.push(PasswordChange::Convert(opened)),
        }
    }
    steps.push(PasswordChange::Remove(ids));
    context.ask(&target, ChangePasswords { steps })?;
    let text =
        format!("removed password {named}, and started a new key that earlier exports lack\n");
    common.print(json!({ "removed": named }), context.unless_quiet(text))
}

/// Adds to `known` the passwords that are to stay and have no public key yet, if there is a terminal.
fn ask_for_unconverted(
    target: &Target,
    keys: &Keys,
    removed: &[String],
    known: &mut Vec<OpenedSlots>,
) -> Result<()> {
    for slot in keys.slots().filter(|slot| !slot.has_public_key()) {
        let id = slot.id();
        if !removed.contains(&id)
            && !known.iter().any(|opened| opened.ids.contains(&id))
            && let Some(password) = passwords::ask_for(&target.store, &id)?
        {
            let opened = keys.unlock(&password).as_ref().map(slots_of).transpose()?;
            let wrong = || {
                target.failed(format_args!(
                    "that is not password {id}; type it again, or name it for removal too"
                ))
            };
            known.push(opened.filter(|it| it.ids.contains(&id)).ok_or_else(wrong)?);
        }
    }
    Ok(())
}

fn import(context: &Context, target: &Target, file: &Path, force: bool) -> Result<()> {
    let mut text = Vec::new();
    File::open(file)
        .and_then(|file| file.take(LONGEST_SMALL_FILE).read_to_end(&mut text))
        .map_err(|error| unusable(file, &error))?;
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    let exported = StoreConfig::parse(text)
        .ok()
        .and_then(|config| Some((config.keys.clone()?, config)));
    let (keys, exported) = exported.ok_or_else(|| {
        about(
            file,
            "it is not what `dedupfs key export` prints; check the path",
        )
    })?;
    let disk = context.lock(target, true)?;
    disk.set_cipher(context.passwords.cipher(&target.store, &keys)?);
    store::import_keys(disk, exported, force).about(&target.store)?;
    output::print(context.unless_quiet("the store has its keys\n"))
}
