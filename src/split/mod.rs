//! Content-defined splits: ranges that tile a file, end where records end, and have fingerprints.
//!
//! All starts from the file's [`Recipe`], the chunks that it is made of. A mount has that already,
//! and any other file is read and cut for it. Some chunks are chosen as anchors, and a split ends
//! with the first record that ends in each. So only the start of each anchor is read.

mod anchors;
mod encoding;
mod error;
mod recipe;
mod records;
mod stamp;

use std::fs::File;
use std::io;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use serde::Serialize;

use crate::chunk::{Algorithm, MEAN_SIZES};
use crate::fs::layout::Layout;
use crate::store::Settings;
pub use error::Error;
use recipe::Recipe;
pub use records::Delimiter;
use records::Records;
use stamp::Stamp;

/// The least mean size of a split.
pub const LEAST_SIZE: u64 = *MEAN_SIZES.start() as u64;
/// With fewer chunks to a split, there would be too few to choose anchors from.
const LEAST_CHUNKS: u64 = 4;

/// A range of a file. The keys are those of `dedupfs splits --json`.
#[derive(Debug, Serialize)]
pub struct Split {
    pub offset: u64,
    pub length: u64,
    pub fingerprint: String,
}

/// All splits of a file, and what it took to find them.
#[derive(Debug, Serialize)]
pub struct Splits {
    pub splits: Vec<Split>,
    /// Whether the file's extent map spared us reading all of it.
    pub mapped: bool,
    pub read_bytes: u64,
}

/// Splits `file` into ranges of about `size` bytes. `layout` gives its extents from an offset on,
/// if it is in a mount that will tell.
pub fn split(
    file: &File,
    size: u64,
    delimiter: &Delimiter,
    layout: impl Fn(u64) -> Option<Layout>,
) -> Result<Splits, Error> {
    if !file.metadata()?.is_file() {
        return Err(Error::NotAFile);
    }
    let stamp = Stamp::settled(file)?;
    let is_usable = |it: &Layout| stamp.is_of(it) && suits(&it.settings, size);
    let mapped = Recipe::from_layout(stamp.size, |from| layout(from).filter(is_usable));
    let splits = split_unchanged(file, stamp.size, size, delimiter, mapped);
    // This comes first, since a change can be the cause of any other error.
    if Stamp::of(file)? != stamp {
        Err(Error::Changed)
    } else {
        splits
    }
}

fn split_unchanged(
    file: &File,
    len: u64,
    size: u64,
    delimiter: &Delimiter,
    mapped: Option<Recipe>,
) -> Result<Splits, Error> {
    let is_mapped = mapped.is_some();
    if is_mapped {
        // The page cache would read ahead, and round down into the chunk before each anchor.
        fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).map_err(io::Error::from)?;
    }
    let mut records = Records::new(file, len, delimiter)?;
    let recipe = mapped.map_or_else(|| Recipe::read(file, len, &settings_for(size)), Ok)?;
    let mut splits = Vec::new();
    let mut offset = 0;
    for anchor in anchors::choose(recipe.extents(), size)
        .into_iter()
        .chain([len])
    {
        // A long record may have taken the split before past this anchor.
        if anchor > offset {
            let end = records.end_after(anchor, &recipe)?;
            let fingerprint = recipe.fingerprint(offset..end).to_string();
            splits.push(Split {
                offset,
                length: end - offset,
                fingerprint,
            });
            offset = end;
        }
    }
    let read_bytes = records.read_bytes + if is_mapped { 0 } else { len };
    Ok(Splits {
        splits,
        mapped: is_mapped,
        read_bytes,
    })
}

/// Whether a store's chunks follow the content, are small enough, and have names that prove it.
fn suits(settings: &Settings, size: u64) -> bool {
    !matches!(settings.chunker, Algorithm::Fixed | Algorithm::Adaptive)
        && settings.chunk_size as u64 * LEAST_CHUNKS <= size
        && settings.hash.is_trusted()
}

/// Those of a default store where they suit, so that a file splits the same in one and outside.
fn settings_for(size: u64) -> Settings {
    let default = Settings::default();
    match suits(&default, size) {
        true => default,
        false => Settings {
            chunk_size: (size / LEAST_CHUNKS).max(LEAST_SIZE) as usize,
            ..default
        },
    }
}
