//! `dedupfs.json`: a store's format version, features, settings and salt.
//!
//! The file has a copy beside the packs. A change raises the generation and replaces one after the
//! other, so after a crash the later one holds.

use serde::{Deserialize, Serialize};

use super::key_marks;
use super::keys::Keys;
use super::settings::Settings;
use super::upkeep::Upkeep;
use crate::base::{Error, Result};
use crate::crypto::{Cipher, KeySlot, PasswordKey, SealingKey};
use crate::disk::{Disk, is_bad_sector, read_small};
use crate::meta;
use crate::pack::{self, LocalPacks, PackId};

pub const FORMAT_VERSION: u64 = 1;
pub const FILE: &str = "dedupfs.json";
/// The packs cannot be read without the salt, so they have a copy beside them.
pub const COPY: &str = "packs/dedupfs.json";
/// The file's name until the store around it is complete.
pub const UNFINISHED: &str = "dedupfs.json.new";

/// The names under `features`. One that is not here makes us refuse the store.
const DELTAS: &str = "differences";
const REMOTE: &str = "bucket";
const LOG: &str = "log";
const GROUPS: &str = "groups";
const ENCRYPTED: &str = "encrypted";
const PUBLIC_KEYS: &str = "public-keys";
const PADDING: &str = "padding";

/// What makes a store this store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoreConfig {
    /// Random. It keys the hash of file names, so that nobody can make names collide.
    pub salt: [u8; 16],
    pub settings: Settings,
    pub upkeep: Upkeep,
    /// Whether its packs are kept elsewhere than in its directory.
    pub has_bucket: bool,
    /// Whether its commits go to log files, and its packs are in a catalog.
    pub has_log: bool,
    /// Whether a record may hold several chunks.
    pub has_groups: bool,
    /// Whether packs may end in padding. Only encrypted ones do.
    pub has_padding: bool,
    /// `None` unless it is encrypted.
    pub keys: Option<Keys>,
    /// How many times it has been changed.
    pub generation: u64,
}

/// The part of the file that every version will be able to read.
#[derive(Serialize, Deserialize)]
struct Version {
    format: u64,
    #[serde(default)]
    features: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    #[serde(flatten)]
    version: Version,
    #[serde(flatten)]
    settings: Settings,
    #[serde(default, skip_serializing_if = "Upkeep::is_default")]
    upkeep: Upkeep,
    salt: String,
    #[serde(default)]
    generation: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    keys: Option<Keys>,
    checksum: u32,
}

impl StoreConfig {
    /// For a new store.
    pub fn new(settings: Settings) -> Result<StoreConfig> {
        let mut salt = [0; 16];
        getrandom::fill(&mut salt).map_err(std::io::Error::other)?;
        Ok(StoreConfig {
            salt,
            settings,
            upkeep: Upkeep::default(),
            has_bucket: false,
            has_log: false,
            has_groups: true,
            has_padding: false,
            keys: None,
            generation: 0,
        })
    }

    /// For a new store: has it encrypted with `cipher`, which `key` unlocks.
    pub fn encrypt(&mut self, cipher: &Cipher, key: &PasswordKey) -> Result<()> {
        self.keys
            .insert(Keys::default())
            .add(cipher.slot_for(key, crate::base::now()))?;
        self.has_padding = true;
        self.sign(cipher.newest());
        Ok(())
    }

    /// Follows each change of an encrypted store's settings, with their newest key.
    pub fn sign(&mut self, key: &SealingKey) {
        let signature = key.sign(&self.canonical());
        if let Some(keys) = &mut self.keys {
            keys.signature = signature;
        }
    }

    /// Whether they are signed with their own newest key, and `cipher` has that.
    pub fn is_signed_by(&self, cipher: &Cipher) -> bool {
        let signed = self.keys.as_ref().zip(cipher.key(self.key_number()));
        signed.is_some_and(|(keys, key)| key.has_signed(&self.canonical(), &keys.signature))
    }

    /// That of the newest master key, and so how many removals of passwords there have been.
    pub fn key_number(&self) -> usize {
        self.keys.as_ref().map_or(0, Keys::newest_number)
    }

    /// Orders the settings of one store. The key comes first, so that no number of changes with an
    /// earlier key undoes a removal.
    pub fn revision(&self) -> (usize, u64) {
        (self.key_number(), self.generation)
    }

    /// Has their newest key seal from now on. They must be durable.
    pub(super) fn make_key_current(&self, disk: &dyn Disk) {
        if let Some(cipher) = disk.cipher() {
            cipher.make_current(self.key_number());
        }
    }

    /// Fails if the directory has had a later master key than it has been given.
    pub(super) fn require_newest_key(&self, disk: &dyn Disk) -> Result<()> {
        match disk.cipher().filter(|_| !self.has_bucket) {
            Some(cipher) if !key_marks::unknown(disk, &cipher)?.is_empty() => Err(Error::OlderKeys),
            _ => Ok(()),
        }
    }

    /// Fails for an encrypted store whose directory has not been given its key.
    pub fn require_unlocked(&self, disk: &dyn Disk) -> Result<()> {
        if self.keys.is_some() && disk.cipher().is_none() {
            Err(Error::Locked)
        } else {
            Ok(())
        }
    }

    /// In percent of each pack.
    pub fn parity(&self) -> u8 {
        self.upkeep.parity(self.has_bucket)
    }

    /// The parity, if that is on record and not merely the default.
    pub fn chosen_parity(&self) -> Option<u8> {
        (!self.has_bucket && !self.upkeep.is_default()).then(|| self.parity())
    }

    pub fn set_parity(&mut self, percent: u8) {
        self.upkeep.set_parity(percent, self.has_bucket);
    }

    /// Changes another setting of the upkeep. The parity stays, and is recorded along with it.
    pub fn change_upkeep(&mut self, change: impl FnOnce(&mut Upkeep)) {
        let parity = self.parity();
        change(&mut self.upkeep);
        self.set_parity(parity);
    }

    /// `None` if it is never scrubbed by itself.
    pub fn scrub_period(&self) -> Option<std::time::Duration> {
        self.upkeep.scrub_period(self.has_bucket)
    }

    /// Whether the two describe one store, perhaps at different times.
    pub fn is_same_store(&self, other: &StoreConfig) -> bool {
        self.salt == other.salt
            && self.keys.is_some() == other.keys.is_some()
            && (self.revision() != other.revision() || self == other)
    }

    pub fn read(disk: &dyn Disk) -> Result<StoreConfig> {
        match (
            StoreConfig::read_file(disk, FILE),
            StoreConfig::read_file(disk, COPY),
        ) {
            // With another store's salt every record would look damaged.
            (Ok(file), Ok(copy)) if !file.is_same_store(&copy) => Err(Error::Settings),
            (Ok(file), Ok(copy)) => Ok(if copy.revision() > file.revision() {
                copy
            } else {
                file
            }),
            (Ok(_), Err(error @ (Error::Unknown(_) | Error::Io(_))))
                if !is_on_bad_sector(&error) =>
            {
                Err(error)
            }
            (Err(file), Err(copy)) if is_lost(&file) && is_lost(&copy) && has_contents(disk)? => {
                Err(Error::SettingsLost)
            }
            (Err(file), Ok(_)) if is_lost(&file) => Err(Error::Settings),
            (Err(Error::NotAStore), _) if disk.open(COPY).is_ok() => Err(Error::Settings),
            (file, _) => file,
        }
    }

    /// Whether the file and its copy are both sound.
    pub fn is_whole(disk: &dyn Disk) -> bool {
        match [FILE, COPY].map(|name| StoreConfig::read_file(disk, name)) {
            [Ok(file), Ok(copy)] => file.is_same_store(&copy),
            _ => false,
        }
    }

    /// The settings as [`Self::mend`] would leave them.
    pub fn read_or_copy(disk: &dyn Disk) -> Result<StoreConfig> {
        match StoreConfig::read(disk) {
            Err(Error::Settings) => StoreConfig::read_file(disk, COPY),
            config => config,
        }
    }

    /// Restores the file from its copy, or the copy from the file. It has its name for good once the
    /// store has been opened for writing.
    pub fn mend(disk: &dyn Disk) -> Result<()> {
        let (config, name) = match StoreConfig::read(disk) {
            Ok(config) => (config, COPY),
            Err(Error::Settings) => (StoreConfig::read_file(disk, COPY)?, FILE),
            Err(error) => return Err(error),
        };
        disk.create_dir(pack::DIRECTORY)?;
        config.replace(disk, name)
    }

    pub fn read_file(disk: &dyn Disk, name: &str) -> Result<StoreConfig> {
        let config = StoreConfig::parse(&read_small(disk, name)?.ok_or(Error::NotAStore)?)?;
        match disk.cipher() {
            Some(cipher) if !config.is_signed_by(&cipher) => Err(Error::Settings),
            _ => Ok(config),
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<StoreConfig> {
        let Version { format, features } =
            serde_json::from_slice(bytes).map_err(|_| Error::Settings)?;
        if format != FORMAT_VERSION {
            return Err(Error::Unknown(format!("format version {format}")));
        }
        let known = [DELTAS, REMOTE, LOG, GROUPS, ENCRYPTED, PUBLIC_KEYS, PADDING];
        let is_unknown = |name: &&String| !known.contains(&name.as_str());
        if let Some(feature) = features.iter().find(is_unknown) {
            return Err(Error::Unknown(format!("the feature {feature:?}")));
        }
        let contents: Contents = serde_json::from_slice(bytes).map_err(|_| Error::Settings)?;
        let salt = u128::from_str_radix(&contents.salt, 16).map_err(|_| Error::Settings)?;
        let config = StoreConfig {
            salt: salt.to_be_bytes(),
            settings: contents.settings,
            upkeep: contents.upkeep,
            has_bucket: features.iter().any(|name| name == REMOTE),
            has_log: features.iter().any(|name| name == LOG),
            has_groups: features.iter().any(|name| name == GROUPS),
            has_padding: features.iter().any(|name| name == PADDING),
            keys: contents.keys,
            generation: contents.generation,
        };
        if config.checksum() != contents.checksum
            || config.keys.is_some() != features.iter().any(|name| name == ENCRYPTED)
        {
            return Err(Error::Settings);
        }
        Ok(config)
    }

    pub fn to_text(&self) -> Result<String> {
        let contents = Contents {
            version: Version {
                format: FORMAT_VERSION,
                features: self.features(),
            },
            settings: self.settings,
            upkeep: self.upkeep,
            salt: format!("{:032x}", u128::from_be_bytes(self.salt)),
            generation: self.generation,
            keys: self.keys.clone(),
            checksum: self.checksum(),
        };
        Ok(serde_json::to_string_pretty(&contents).map_err(|_| Error::Bug)? + "\n")
    }

    /// Writes a file under `name`, whose bytes and name are then durable.
    pub(super) fn write(&self, disk: &dyn Disk, name: &str) -> Result<()> {
        let file = disk.create(name)?;
        file.write_at(self.to_text()?.as_bytes(), 0)?;
        file.sync()?;
        Ok(disk.sync_dir(name.rsplit_once('/').map_or("", |(directory, _)| directory))?)
    }

    /// Written in place, a file could be torn, or look sound while it is in the kernel's cache alone.
    fn replace(&self, disk: &dyn Disk, name: &str) -> Result<()> {
        let unfinished = format!("{name}.new");
        self.write(disk, &unfinished)?;
        Ok(disk.rename(&unfinished, name)?)
    }

    /// Makes this the store's configuration. The file that programs read first changes first, so
    /// once this returns, any that lacks one of its features refuses the store.
    pub fn store(&self, disk: &dyn Disk) -> Result<()> {
        self.replace(disk, FILE)?;
        disk.sync_dir("")?;
        self.replace(disk, COPY)
    }

    /// Stores verified settings from the bucket, whose key then seals what the directory writes.
    pub fn adopt(&self, disk: &dyn Disk) -> Result<()> {
        self.store(disk)?;
        self.make_key_current(disk);
        Ok(())
    }

    fn features(&self) -> Vec<String> {
        let mut slots = self.keys.iter().flat_map(Keys::slots);
        let all = [
            (DELTAS, self.settings.delta),
            (REMOTE, self.has_bucket),
            (LOG, self.has_log),
            (GROUPS, self.has_groups),
            (ENCRYPTED, self.keys.is_some()),
            (PUBLIC_KEYS, slots.any(KeySlot::has_public_key)),
            (PADDING, self.has_padding),
        ];
        all.into_iter()
            .filter(|(_, has)| *has)
            .map(|(name, _)| name.to_owned())
            .collect()
    }

    fn checksum(&self) -> u32 {
        let signature = self.keys.iter().flat_map(|keys| keys.signature);
        crc32fast::hash(
            &self
                .canonical()
                .into_iter()
                .chain(signature)
                .collect::<Vec<_>>(),
        )
    }

    /// What the checksum and the signature cover.
    fn canonical(&self) -> Vec<u8> {
        let Settings {
            chunker,
            chunk_size,
            hash,
            compression,
            delta,
        } = self.settings;
        let settings = format!("{chunker} {chunk_size} {hash} {compression} {delta} ");
        let mut rest = self.features();
        rest.retain(|name| name != DELTAS);
        if self.generation > 0 {
            rest.push(self.generation.to_string());
        }
        if !self.upkeep.is_default() {
            let Upkeep {
                parity,
                max_size,
                scrub_every,
            } = self.upkeep;
            let [max_size, scrub_every] = [max_size, scrub_every]
                .map(|value| value.map_or("-".into(), |value| value.to_string()));
            rest.push(format!("upkeep {parity} {max_size} {scrub_every}"));
        }
        rest.extend(self.keys.iter().flat_map(Keys::words));
        [settings.as_bytes(), &self.salt, rest.join(" ").as_bytes()].concat()
    }
}

/// Whether a directory has a store's packs or its database, whatever has become of the settings.
pub fn has_contents(disk: &dyn Disk) -> Result<bool> {
    let names = disk.list("")?;
    let has = |name: &str| names.iter().any(|found| found == name);
    Ok(has(pack::DIRECTORY)
        && ((has(meta::FILE) && !has(UNFINISHED))
            || LocalPacks::list_in(disk, PackId(0)).is_ok_and(|packs| !packs.is_empty())))
}

/// Whether the failure to read a file of settings means that it is damaged or missing.
fn is_lost(error: &Error) -> bool {
    matches!(error, Error::NotAStore | Error::Settings) || is_on_bad_sector(error)
}

fn is_on_bad_sector(error: &Error) -> bool {
    matches!(error, Error::Io(error) if is_bad_sector(error))
}
