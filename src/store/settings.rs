//! `dedupfs.json`: the format version, and the settings that a store keeps for life.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Error, Result};
use crate::base::fingerprint::Hash;
use crate::chunk::Algorithm;
use crate::disk::{Disk, read_small};

pub const FORMAT_VERSION: u64 = 1;
pub const FILE: &str = "dedupfs.json";
/// The packs cannot be read without the salt, so they have a copy beside them.
pub const COPY: &str = "packs/dedupfs.json";
/// The file's name until the store around it is complete.
pub const UNFINISHED: &str = "dedupfs.json.new";

/// What a store may name under `features`. One that is not here makes us refuse the store.
const KNOWN_FEATURES: [&str; 2] = [DELTAS, BUCKET];
const DELTAS: &str = "differences";
const BUCKET: &str = "bucket";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub chunker: Algorithm,
    pub chunk_size: usize,
    pub hash: Hash,
    pub compression: Compression,
    pub delta: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            chunker: Algorithm::MinCdc,
            chunk_size: 64 << 10,
            hash: Hash::Blake3,
            compression: Compression::Zstd(Compression::DEFAULT_LEVEL),
            delta: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Compression {
    None,
    Zstd(i32),
}

impl Compression {
    pub const DEFAULT_LEVEL: i32 = 3;
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Compression, String> {
        let text = text.trim().to_ascii_lowercase();
        match (text.as_str(), text.strip_prefix("zstd:").map(str::parse)) {
            ("none", _) => Ok(Compression::None),
            ("zstd", _) => Ok(Compression::Zstd(Compression::DEFAULT_LEVEL)),
            (_, Some(Ok(level @ 1..=22))) => Ok(Compression::Zstd(level)),
            _ => Err("write none, zstd, or zstd:LEVEL with a level from 1 to 22".into()),
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Compression::None => f.write_str("none"),
            Compression::Zstd(level) => write!(f, "zstd:{level}"),
        }
    }
}

impl TryFrom<String> for Compression {
    type Error = String;

    fn try_from(text: String) -> Result<Compression, String> {
        text.parse()
    }
}

impl From<Compression> for String {
    fn from(compression: Compression) -> String {
        compression.to_string()
    }
}

/// What makes a store this store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreConfig {
    /// Random. It keys the hash of file names, so that nobody can make names collide.
    pub salt: [u8; 16],
    pub settings: Settings,
    /// Whether its packs are in a bucket.
    pub has_bucket: bool,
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
    salt: String,
    checksum: u32,
}

impl StoreConfig {
    pub fn new(settings: Settings) -> Result<StoreConfig> {
        let mut salt = [0; 16];
        getrandom::fill(&mut salt).map_err(std::io::Error::other)?;
        Ok(StoreConfig {
            salt,
            settings,
            has_bucket: false,
        })
    }

    pub fn read(disk: &dyn Disk) -> Result<StoreConfig> {
        match StoreConfig::read_file(disk, FILE) {
            Err(Error::NotAStore) if disk.open(COPY).is_ok() => Err(Error::Settings),
            // With another store's salt every record would look torn, and recovery would cut it off.
            Ok(config) if StoreConfig::read_file(disk, COPY).is_ok_and(|copy| copy != config) => {
                Err(Error::Settings)
            }
            result => result,
        }
    }

    /// Whether the file and its copy are both sound.
    pub fn is_whole(disk: &dyn Disk) -> bool {
        let [file, copy] = [FILE, COPY].map(|name| StoreConfig::read_file(disk, name).ok());
        file.is_some() && file == copy
    }

    /// Restores the file from its copy, or the copy from the file. It has its name for good once the
    /// store has been opened for writing.
    pub fn mend(disk: &dyn Disk) -> Result<()> {
        let (config, name) = match StoreConfig::read(disk) {
            Ok(config) => (config, COPY),
            Err(Error::Settings) => (StoreConfig::read_file(disk, COPY)?, FILE),
            Err(error) => return Err(error),
        };
        disk.create_dir(crate::pack::DIRECTORY)?;
        // Written in place, it would look sound after a kill while it is in the kernel's cache alone.
        let unfinished = format!("{name}.new");
        config.write(disk, &unfinished)?;
        Ok(disk.rename(&unfinished, name)?)
    }

    pub(crate) fn read_file(disk: &dyn Disk, name: &str) -> Result<StoreConfig> {
        StoreConfig::parse(&read_small(disk, name)?.ok_or(Error::NotAStore)?)
    }

    pub fn parse(bytes: &[u8]) -> Result<StoreConfig> {
        let Version { format, features } =
            serde_json::from_slice(bytes).map_err(|_| Error::Settings)?;
        if format != FORMAT_VERSION {
            return Err(Error::Unknown(format!("format version {format}")));
        }
        if let Some(feature) = features
            .iter()
            .find(|name| !KNOWN_FEATURES.contains(&name.as_str()))
        {
            return Err(Error::Unknown(format!("the feature {feature:?}")));
        }
        let contents: Contents = serde_json::from_slice(bytes).map_err(|_| Error::Settings)?;
        let salt = u128::from_str_radix(&contents.salt, 16).map_err(|_| Error::Settings)?;
        let has_bucket = features.iter().any(|name| name == BUCKET);
        let config = StoreConfig {
            salt: salt.to_be_bytes(),
            settings: contents.settings,
            has_bucket,
        };
        if config.checksum() != contents.checksum {
            return Err(Error::Settings);
        }
        Ok(config)
    }

    pub(crate) fn to_text(self) -> Result<String> {
        let features = [
            self.settings.delta.then_some(DELTAS),
            self.has_bucket.then_some(BUCKET),
        ];
        let features = features.into_iter().flatten().map(str::to_owned).collect();
        let contents = Contents {
            version: Version {
                format: FORMAT_VERSION,
                features,
            },
            settings: self.settings,
            salt: format!("{:032x}", u128::from_be_bytes(self.salt)),
            checksum: self.checksum(),
        };
        Ok(serde_json::to_string_pretty(&contents).map_err(|_| Error::Bug)? + "\n")
    }

    pub(crate) fn write(&self, disk: &dyn Disk, name: &str) -> Result<()> {
        let text = self.to_text()?;
        let file = disk.create(name)?;
        file.write_at(text.as_bytes(), 0)?;
        file.sync()?;
        Ok(disk.sync_dir(name.rsplit_once('/').map_or("", |(directory, _)| directory))?)
    }

    /// Gives the unfinished file its real name.
    pub(crate) fn finish(disk: &dyn Disk) -> Result<()> {
        disk.rename(UNFINISHED, FILE)?;
        Ok(disk.sync_dir("")?)
    }

    fn checksum(&self) -> u32 {
        let Settings {
            chunker,
            chunk_size,
            hash,
            compression,
            delta,
        } = self.settings;
        let text = format!("{chunker} {chunk_size} {hash} {compression} {delta} ");
        let bucket = if self.has_bucket { BUCKET } else { "" };
        crc32fast::hash(&[text.as_bytes(), &self.salt, bucket.as_bytes()].concat())
    }
}
