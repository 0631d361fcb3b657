//! The flags that describe a store: they make a new one, and must agree with one that exists.

use std::path::Path;

use anyhow::Result;

use super::error::{about, unusable, wrong_call};
use super::passwords::{self, Passwords};
use super::settings::SettingsFlags;
use super::upkeep::{max_size_as_text, parse_limit, parse_parity};
use super::whereabouts;
use crate::base::text;
use crate::store::{self, Compression, Settings, StoreConfig, Upkeep};
use crate::transfer::message::Template;
use crate::volume::create::{Blueprint, NewStore};
use crate::volume::directory;

/// What is said of a path in place of making a store there.
pub const MUST_EXIST: &str = "it holds no dedupfs store, and --must-exist forbids making one; check the path, and that its disk is mounted";

/// All that `init` and `mount` can choose for a new store.
#[derive(clap::Args)]
#[command(next_help_heading = "Settings of a new store")]
pub struct StoreFlags {
    #[command(flatten)]
    pub settings: SettingsFlags,
    /// Extra space for healing bad sectors, from 0 to 25 [default: 1, and 0 in a bucket]
    #[arg(long, value_name = "PERCENT", value_parser = parse_parity)]
    parity: Option<u8>,
    /// The most that the store may take on its disk
    #[arg(long, value_name = "SIZE", value_parser = parse_limit)]
    max_size: Option<u64>,
    /// Encrypt a new store. Without one of its passwords, nothing in it can ever be read
    #[arg(long)]
    encrypt: bool,
}

impl StoreFlags {
    /// The new store that the flags describe. For an encrypted one this gets the password.
    pub fn blueprint(
        &self,
        passwords: &Passwords,
        store: &Path,
        has_bucket: bool,
    ) -> Result<Blueprint> {
        if passwords.is_given() && !self.encrypt {
            return Err(passwords::unused());
        }
        let mut asked = Upkeep::default();
        asked.max_size = self.max_size;
        asked.set_parity(self.parity.unwrap_or(0), has_bucket);
        if let Some(why) = asked.objection_in_bucket().filter(|_| has_bucket) {
            return Err(wrong_call(why));
        }
        Ok(Blueprint {
            settings: self.settings.settings()?,
            parity: self.parity,
            max_size: self.max_size,
            key: passwords.for_new_store(store, self.encrypt)?,
        })
    }

    /// Flags may repeat what an existing store has, but not contradict it.
    pub fn agree_with(&self, store: &Path, config: &StoreConfig) -> Result<()> {
        let (has, upkeep) = (config.settings, config.upkeep);
        let mut asked = self.settings.over(has);
        // Level 3 was once the default, and scripts may spell it out for a store that `init` has made.
        if has.compression == Compression::FASTEST
            && asked.compression == Compression::Zstd(Compression::DEFAULT_LEVEL)
        {
            asked.compression = has.compression;
        }
        let why = if let Some((has, asked)) = first_difference(fixed(has), fixed(asked)) {
            format!(
                "it was made with {has}, which cannot change; leave out {asked}, or make a new store"
            )
        } else if let Some((has, asked)) = first_difference(changeable(has), changeable(asked)) {
            format!("it was made with {has}; leave out {asked}, {CHANGE_IT}")
        } else if self.parity.is_some_and(|asked| asked != config.parity())
            && !self.declines_parity(config)
        {
            format!(
                "it has parity={}; leave out --parity, {CHANGE_IT}",
                config.parity()
            )
        } else if self.max_size.is_some() && self.max_size != upkeep.max_size {
            let limit = max_size_as_text(upkeep.max_size);
            format!("it has max-size={limit}; leave out --max-size, {CHANGE_IT}")
        } else {
            return Ok(());
        };
        Err(about(store, why))
    }

    /// Whether they say `--parity 0` of a store that has parity only because none is recorded. Version
    /// 0.2.0 did not record that choice, so the flag is taken at its word.
    pub fn declines_parity(&self, config: &StoreConfig) -> bool {
        self.parity == Some(0) && config.parity() > 0 && config.upkeep.is_default()
    }

    /// Whoever expects an encrypted store must never write to a plain one.
    pub fn agree_on_encryption(
        &self,
        passwords: &Passwords,
        store: &Path,
        config: &StoreConfig,
    ) -> Result<()> {
        match config.keys {
            None if self.encrypt => Err(about(store, store::NOT_ENCRYPTED)),
            None if passwords.is_given() => Err(about(
                store,
                "it is not encrypted, though a flag or a DEDUPFS_PASSWORD_* variable gives a password; check that it is the right store, and give none",
            )),
            _ => Ok(()),
        }
    }
}

const CHANGE_IT: &str = "or change that with `dedupfs config`";

/// The settings that never change, as the flags that choose them.
fn fixed(settings: Settings) -> [String; 3] {
    let chunk_size = text::exact_size(settings.chunk_size as u64);
    [
        format!("--chunker {}", settings.chunker),
        format!("--chunk-size {chunk_size}"),
        format!("--hash {}", settings.hash),
    ]
}

/// The settings that `config` can change, as the flags that choose them.
fn changeable(settings: Settings) -> [String; 2] {
    let delta = if settings.delta {
        "deltas"
    } else {
        "--no-delta"
    };
    [
        format!("--compression {}", settings.compression),
        delta.into(),
    ]
}

fn first_difference<const N: usize>(
    has: [String; N],
    asked: [String; N],
) -> Option<(String, String)> {
    has.into_iter().zip(asked).find(|(has, asked)| has != asked)
}

/// The store that a transfer makes for its source. One that `needs_encryption` is made only if the
/// command `encrypts`.
pub fn replica(
    passwords: &Passwords,
    store: &Path,
    template: Template,
    needs_encryption: bool,
    encrypts: bool,
) -> Result<Blueprint> {
    if needs_encryption && !encrypts {
        return Err(passwords::unused());
    }
    Ok(Blueprint {
        settings: template.settings,
        parity: template.parity_for(false),
        max_size: None,
        key: passwords.for_new_store(store, encrypts)?,
    })
}

/// Makes the directory for a store, if it is missing. Every command that may make a store starts here.
pub fn make_directory(path: &Path) -> Result<NewStore> {
    if path.is_file() {
        let why = "it is a file, and a store is a directory; choose an empty or new directory";
        return Err(about(path, why));
    }
    if !directory::is_store(path) {
        whereabouts::require_disk(path)?;
    }
    let new = NewStore::make_directory(path).map_err(|error| unusable(path, &error))?;
    whereabouts::remember(path);
    Ok(new)
}
