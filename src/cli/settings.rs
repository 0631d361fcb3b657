//! The flags that choose a new store's settings.

use anyhow::Result;

use super::error::wrong_call;
use crate::base::fingerprint::Hash;
use crate::base::text;
use crate::chunk::{Algorithm, Rule};
use crate::store::{Compression, Settings};

/// How files are cut and fingerprinted.
#[derive(clap::Args, Clone, Copy, Debug)]
pub struct ChunkFlags {
    /// How to cut files into chunks [default: mincdc]
    #[arg(long, ignore_case = true, value_name = "NAME")]
    chunker: Option<Algorithm>,
    /// The mean size of a chunk, from 1K to 1M [default: 64K]
    #[arg(long, value_name = "SIZE", value_parser = text::parse_size)]
    chunk_size: Option<u64>,
    /// The fingerprint. With sha1, bytes are compared before a chunk is shared [default: blake3]
    #[arg(long, ignore_case = true, value_name = "NAME")]
    hash: Option<Hash>,
}

/// All the settings of a store.
#[derive(clap::Args, Clone, Copy, Debug)]
#[command(next_help_heading = "Settings of a new store")]
pub struct SettingsFlags {
    #[command(flatten)]
    chunks: ChunkFlags,
    /// zstd, zstd:LEVEL or none [default: zstd:1]
    #[arg(long, value_name = "HOW")]
    compression: Option<Compression>,
    /// Store no chunk as a delta against similar ones
    #[arg(long)]
    no_delta: bool,
}

impl ChunkFlags {
    fn over(&self, base: Settings) -> Settings {
        Settings {
            chunker: self.chunker.unwrap_or(base.chunker),
            chunk_size: self.chunk_size.map_or(base.chunk_size, |size| {
                size.try_into().unwrap_or(usize::MAX)
            }),
            hash: self.hash.unwrap_or(base.hash),
            ..base
        }
    }

    pub fn settings(&self) -> Result<Settings> {
        checked(self.over(Settings::default()))
    }
}

fn checked(settings: Settings) -> Result<Settings> {
    Rule::new(settings.chunker, settings.chunk_size)
        .map_err(|error| wrong_call(error.to_string()))?;
    Ok(settings)
}

impl SettingsFlags {
    /// `base`, with what the flags say in place of its own.
    pub fn over(&self, base: Settings) -> Settings {
        let compression = self.compression.unwrap_or(base.compression);
        Settings {
            compression,
            delta: base.delta && !self.no_delta,
            ..self.chunks.over(base)
        }
    }

    pub fn settings(&self) -> Result<Settings> {
        checked(self.over(Settings::default()))
    }
}
