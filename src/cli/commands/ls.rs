//! `dedupfs ls`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use jiff::tz::TimeZone;
use serde::Serialize;

use super::extract::{explain, name_failures, require_none_failed};
use crate::base::text::{printable, printable_bytes};
use crate::cli::context::Context;
use crate::cli::output::{self, Format};
use crate::cli::repository::{Afar, Place};
use crate::cli::snapshots::{Name, name_parser};
use crate::extract::walk::Selection;
use crate::extract::{self, Report};
use crate::fs::Inode;

/// List a directory of a snapshot
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs ls -l /data laptop@latest home/ann")]
pub struct Ls {
    #[command(flatten)]
    place: Place,
    /// A name, or SERIES@latest
    #[arg(value_parser = name_parser())]
    snapshot: Name,
    /// A directory or a file, given from the snapshot's root [default: that root]
    path: Option<PathBuf>,
    /// Also show modes, owners, sizes and times
    #[arg(short, long)]
    long: bool,
    /// List all below the directory too, with the paths from the root
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    afar: Afar,
}

/// A file, with the keys that `--json` gives it.
#[derive(Serialize)]
pub struct Described {
    pub path: String,
    #[serde(rename = "type")]
    kind: &'static str,
    mode: u32,
    uid: u32,
    gid: u32,
    size: u64,
    mtime: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
}

/// The letter that `ls -l` has for a type, and its word in JSON.
fn kind_of(inode: &Inode) -> (char, &'static str) {
    match inode.format() {
        libc::S_IFDIR => ('d', "directory"),
        libc::S_IFLNK => ('l', "symlink"),
        libc::S_IFCHR => ('c', "character-device"),
        libc::S_IFBLK => ('b', "block-device"),
        libc::S_IFIFO => ('p', "fifo"),
        libc::S_IFSOCK => ('s', "socket"),
        _ => ('-', "file"),
    }
}

impl Described {
    pub fn new(path: &Path, inode: &Inode) -> Described {
        Described {
            path: printable(path),
            kind: kind_of(inode).1,
            mode: inode.mode & 0o7777,
            uid: inode.uid,
            gid: inode.gid,
            size: inode.size,
            mtime: inode
                .mtime
                .in_zone(&TimeZone::UTC)
                .strftime("%FT%TZ")
                .to_string(),
            target: (!inode.target.is_empty()).then(|| printable_bytes(&inode.target)),
        }
    }
}

/// A file's size and local time, in columns.
pub fn size_and_time(inode: &Inode, zone: &TimeZone) -> String {
    format!(
        "{:>12}  {}",
        inode.size,
        inode.mtime.in_zone(zone).strftime("%F %T")
    )
}

impl Ls {
    pub fn run(self, context: &Context) -> Result<()> {
        let report = Report::default();
        let mut out = output::stream()?;
        let mut entries = Vec::new();
        let zone = TimeZone::system();
        self.place
            .with_snapshot(context, &self.afar, &self.snapshot.0, |tree| {
                let listed = Selection::of(tree, self.path.as_slice()).and_then(|selection| {
                    selection.walk(tree, &report, |node| {
                        let is_the_directory =
                            node.inode.is_dir() && node.depth == selection.depth();
                        if node.is_above || is_the_directory {
                            return Ok(true);
                        }
                        let name = if self.recursive {
                            printable(node.path)
                        } else {
                            printable_bytes(node.name)
                        };
                        match self.format.json {
                            true => entries.push(Described::new(node.path, &node.inode)),
                            false => writeln!(out, "{}", self.line(name, &node.inode, &zone))
                                .map_err(extract::Error::Output)?,
                        }
                        Ok(self.recursive)
                    })
                });
                listed.map_err(|error| explain(&self.place, None, error))
            })?;
        out.flush().map_err(output::failed)?;
        self.format
            .print(serde_json::json!({ "entries": entries }), "")?;
        require_none_failed(&name_failures(&report))
    }

    fn line(&self, name: String, inode: &Inode, zone: &TimeZone) -> String {
        if !self.long {
            return name;
        }
        let Inode {
            mode,
            uid,
            gid,
            target,
            ..
        } = inode;
        let arrow = if target.is_empty() { "" } else { " -> " };
        let (kind, sized) = (kind_of(inode).0, size_and_time(inode, zone));
        format!(
            "{kind} {:04o} {uid:>5} {gid:>5} {sized}  {name}{arrow}{}",
            mode & 0o7777,
            printable_bytes(target)
        )
    }
}
