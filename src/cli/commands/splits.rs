//! `dedupfs splits`.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};
use nix::sys::stat::{major, minor};

use crate::base::progress::NoProgress;
use crate::base::text;
use crate::cli::error::{about, unusable};
use crate::cli::output::Format;
use crate::cli::target::Target;
use crate::control::{mounts, request};
use crate::fs::Ino;
use crate::fs::layout::Layout;
use crate::split::{self, Delimiter, Error, LEAST_SIZE, Split};

/// A file of this many times the mean size that stays in one piece is worth a warning.
const SUSPICIOUS: u64 = 4;

/// Divide a file by its content into ranges of whole records: offset, length and fingerprint
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  dedupfs splits /mnt/access.log --size 512K --delimiter '\\r\\n'"
)]
pub struct Splits {
    /// Any regular file. In a mount, little of it is read
    file: PathBuf,
    /// The mean size of a split, at least 1K
    #[arg(long, default_value = "8M", value_parser = parse_size)]
    size: u64,
    /// The bytes that end a record, with the escapes \n, \r, \t, \0, \\ and \xNN
    #[arg(
        long,
        value_name = "BYTES",
        default_value = r"\n",
        allow_hyphen_values = true,
        value_parser = OsStringValueParser::new()
            .try_map(|text: OsString| Delimiter::parse(text.as_encoded_bytes()))
    )]
    delimiter: Delimiter,
    #[command(flatten)]
    format: Format,
}

fn parse_size(text: &str) -> Result<u64, String> {
    Some(text::parse_size(text)?)
        .filter(|&size| size >= LEAST_SIZE)
        .ok_or_else(|| format!("give at least {}", text::exact_size(LEAST_SIZE)))
}

impl Splits {
    pub fn run(self) -> Result<()> {
        let failed = |error| match error {
            Error::Io(error) => unusable(&self.file, &error),
            error => about(&self.file, error),
        };
        // Opening a pipe would otherwise wait for a writer.
        let file = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(&self.file);
        let file = file.map_err(|error| failed(error.into()))?;
        let found = split::split(&file, self.size, &self.delimiter, |from| {
            layout(&file, from)
        })
        .map_err(failed)?;
        if matches!(&found.splits[..], [only] if only.length / SUSPICIOUS > self.size) {
            let name = text::printable(&self.file);
            tracing::warn!("{name}: no place to split it was found; check --delimiter");
        }
        let line = |it: &Split| format!("{} {} {}\n", it.offset, it.length, it.fingerprint);
        let text: String = found.splits.iter().map(line).collect();
        self.format.print(found, text)
    }
}

/// `None` if the file is in no mount, or that does not answer us. It can still be read.
fn layout(file: &File, from: u64) -> Option<Layout> {
    let found = file.metadata().ok()?;
    let device = format!("{}:{}", major(found.dev()), minor(found.dev()));
    let mount = mounts::ours()
        .ok()?
        .into_iter()
        .find(|mount| mount.device == device)?;
    let ino = Ino(found.ino());
    let request = request::Layout { ino, from };
    let layout = Target::from(mount).call(|client| client.ask(&request, &NoProgress));
    let note = |error: &_| tracing::debug!("all of the file is read: {error}");
    layout.inspect_err(note).ok()?
}
