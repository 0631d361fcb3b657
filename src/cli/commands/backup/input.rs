//! What a backup is to store: files, or the output of a command.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, anyhow};
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::backup::{self, Excludes, Scope, Sources, Stream};
use crate::base::text::cause;
use crate::cli::address::Address;
use crate::cli::error::wrong_call;
use crate::cli::repository::Afar;
use crate::cli::target::Target;
use crate::control::mounts;
use crate::meta::encode;

/// The most characters of a default series that are for people.
const READABLE: usize = 64;

/// The sources, and what is left out of them.
#[derive(clap::Args)]
pub struct InputFlags {
    /// Files and directories. A link stands for its target, and a block device for its content
    #[arg(value_name = "SOURCE", required_unless_present = "stream")]
    sources: Vec<PathBuf>,
    /// Where the sources' paths in the snapshot are counted from
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
    /// Leave out what matches, as in .gitignore. A slash in front stands for --root
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Read such patterns from a file
    #[arg(long, value_name = "FILE")]
    exclude_from: Vec<PathBuf>,
    /// Leave out what is in directories that have a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,
    /// Do not go into other file systems than those of the sources
    #[arg(short = 'x', long)]
    one_file_system: bool,
    /// Store the output of this shell command. If it fails, no snapshot is made
    #[arg(long, group = "stream", requires = "path", conflicts_with_all = OF_FILES)]
    command: Option<OsString>,
    /// Store standard input
    #[arg(long, group = "stream", requires = "path", conflicts_with_all = OF_FILES)]
    stdin: bool,
    /// The path that the output has in the snapshot
    #[arg(long = "as", id = "path", value_name = "FILE", requires = "stream", value_parser = path_parser())]
    path: Option<PathBuf>,
}

const OF_FILES: [&str; 6] = [
    "sources",
    "root",
    "exclude",
    "exclude_from",
    "exclude_caches",
    "one_file_system",
];

fn path_parser() -> impl TypedValueParser<Value = PathBuf> {
    let why = "write a file's name, or a path with no .. in it";
    PathBufValueParser::new().try_map(move |typed| Stream::path_for(&typed).ok_or(why))
}

impl InputFlags {
    /// `None` for a stream. It fails for a source that is missing, or that is in the store.
    pub fn scope(&self, store: &Address) -> backup::Result<Option<Scope>> {
        if self.path.is_some() {
            return Ok(None);
        }
        let sources = Sources::new(&self.root, &self.sources)?;
        let store = store
            .is_local()
            .then(|| Target::find(&store.path).ok())
            .flatten();
        for source in &self.sources {
            if store
                .as_ref()
                .zip(source.canonicalize().ok())
                .is_some_and(|(it, path)| path.starts_with(&it.store))
            {
                let why = "it is in the store that the backup goes to; name the store first, and then the sources";
                return Err(backup::Error::Source(source.clone(), why.into()));
            }
        }
        Ok(Some(Scope {
            excludes: Excludes::new(&sources, &self.exclude_from, &self.exclude)?,
            sources,
            excludes_caches: self.exclude_caches,
            stays_on_file_system: self.one_file_system,
            own: Vec::new(),
        }))
    }

    /// The host's name and the sources in a few letters, and a hash of them in full. So two jobs never
    /// share a series by accident.
    pub fn series(&self, scope: Option<&Scope>) -> Vec<u8> {
        let host = nix::unistd::gethostname().unwrap_or_default();
        let (root, paths) = match scope {
            Some(Scope { sources, .. }) => (sources.root.clone(), &sources.paths[..]),
            None => (PathBuf::new(), self.path.as_slice()),
        };
        let all = [Path::new(&host), &root]
            .into_iter()
            .chain(paths.iter().map(PathBuf::as_path));
        let all: Vec<&[u8]> = all.map(|it| it.as_os_str().as_encoded_bytes()).collect();
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._".contains(byte);
        let words = all
            .iter()
            .flat_map(|part| part.split(|byte| !is_plain(byte)));
        let mut series = words
            .filter(|word| !word.is_empty())
            .collect::<Vec<_>>()
            .join(&b'-');
        series.truncate(READABLE);
        [
            &series[..],
            b"-",
            &blake3::hash(&encode(&all)).to_hex().as_bytes()[..8],
        ]
        .concat()
    }

    /// Starts the command, if there is one. A failure anywhere in a pipeline fails that.
    pub fn start_stream(&self) -> Result<Stream> {
        let path = self.path.clone().unwrap_or_default();
        let Some(command) = &self.command else {
            if io::stdin().is_terminal() {
                return Err(wrong_call(
                    "standard input is a terminal; pipe the data in, or use --command",
                ));
            }
            return Ok(Stream::new(
                path,
                io::stdin().as_fd().try_clone_to_owned()?,
                None,
            ));
        };
        let (output, writer) = io::pipe()?;
        let mut shell = Command::new("bash");
        shell
            .args(["-o", "pipefail", "-c"])
            .arg(command)
            .stdout(Stdio::from(writer));
        let child = shell
            .spawn()
            .map_err(|error| anyhow!("cannot start bash for --command: {}", cause(&error)))?;
        Ok(Stream::new(path, output.into(), Some(child)))
    }
}

/// The device and the inode of each directory that holds or shows the store.
pub fn own_directories(store: &Address, afar: &Afar) -> Vec<(u64, u64)> {
    let mut own = Vec::new();
    if store.bucket.is_some() {
        own.extend(afar.cache.directory());
    } else if let Some(Target { store, .. }) = store
        .is_local()
        .then(|| Target::find(&store.path).ok())
        .flatten()
    {
        own.extend(
            mounts::of_store(&store)
                .into_iter()
                .flatten()
                .map(|mount| mount.mountpoint),
        );
        own.push(store);
    }
    let found = own.iter().filter_map(|path| path.metadata().ok());
    found.map(|found| (found.dev(), found.ino())).collect()
}
