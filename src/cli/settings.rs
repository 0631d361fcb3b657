//! The flags that choose a new store's settings.

use std::path::Path;

use anyhow::Result;

use super::error::{WrongCall, about};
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
        .map_err(|error| WrongCall(error.to_string()))?;
    Ok(settings)
}

impl SettingsFlags {
    fn over(&self, base: Settings) -> Settings {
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

    /// Flags may repeat what an existing store has, but not contradict it.
    pub fn agree_with(&self, store: &Path, has: Settings) -> Result<()> {
        let describe = |settings: Settings| {
            [
                format!("--chunker {}", settings.chunker),
                format!(
                    "--chunk-size {}",
                    text::exact_size(settings.chunk_size as u64)
                ),
                format!("--hash {}", settings.hash),
                format!("--compression {}", settings.compression),
                if settings.delta {
                    "deltas"
                } else {
                    "--no-delta"
                }
                .to_owned(),
            ]
        };
        let mut asked = self.over(has);
        // Scripts for version 0.1.0 may spell out its default for a store that `init` has made.
        if has.compression == Compression::FASTEST
            && asked.compression == Compression::Zstd(Compression::DEFAULT_LEVEL)
        {
            asked.compression = has.compression;
        }
        match describe(has)
            .into_iter()
            .zip(describe(asked))
            .find(|(has, asked)| has != asked)
        {
            Some((has, asked)) if asked.contains("compression") || asked.contains("delta") => {
                Err(about(
                    store,
                    format_args!(
                        "it was made with {has}; leave out {asked}, or change that with `dedupfs config`"
                    ),
                ))
            }
            Some((has, asked)) => Err(about(
                store,
                format_args!(
                    "it was made with {has}, which cannot change; leave out {asked}, or make a new store"
                ),
            )),
            None => Ok(()),
        }
    }
}
