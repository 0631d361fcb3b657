//! `dedupfs find`.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;
use jiff::tz::TimeZone;
use serde::Serialize;

use super::extract::{explain, name_failures, require_none_failed};
use super::ls::{Described, size_and_time};
use crate::base::text::{printable, printable_bytes};
use crate::cli::context::Context;
use crate::cli::output::Format;
use crate::cli::repository::{Afar, Place};
use crate::cli::snapshots::SeriesFlag;
use crate::extract::Report;
use crate::extract::find::{Finder, Pattern};
use crate::fs::Inode;
use crate::fs::snapshot::{listing::Listed, series};
use crate::repository::Repository;
use crate::transfer::message::Role;

/// Show which snapshots have a path, and where it changed
#[derive(clap::Args)]
#[command(after_help = "\
Each line says how a snapshot differs from the one before it in its series: added, changed, same or
gone. The exit code is 1 if nothing matches.

Examples:
  dedupfs find /data report.odt
  dedupfs find /data '/home/ann/**/*.odt' --series laptop")]
pub struct Find {
    #[command(flatten)]
    place: Place,
    /// A name or a path, with *, ? and ** as in .gitignore. A slash in front stands for the root
    #[arg(value_parser = Pattern::parse)]
    pattern: Pattern,
    #[command(flatten)]
    series: SeriesFlag,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    afar: Afar,
}

/// What one snapshot has under a path. One from which it is gone has no inode.
struct Sighting {
    snapshot: String,
    change: &'static str,
    inode: Option<Inode>,
}

/// A sighting, with the keys that `--json` gives it.
#[derive(Serialize)]
struct Shown<'a> {
    snapshot: &'a str,
    change: &'a str,
    #[serde(flatten)]
    file: Described,
}

impl Find {
    pub fn run(self, context: &Context) -> Result<()> {
        let report = Report::default();
        let search = |repository: &dyn Repository| self.search(repository, &report);
        let found = self
            .place
            .with(context, &self.afar, Role::Read, false, search)?;
        let zone = TimeZone::system();
        let (mut text, mut matches, mut gone) = (String::new(), Vec::new(), Vec::new());
        for (path, sightings) in &found {
            for Sighting {
                snapshot,
                change,
                inode,
            } in sightings
            {
                let sized = inode.as_ref().map(|inode| size_and_time(inode, &zone));
                writeln!(
                    text,
                    "{change:<7} {:33}  {snapshot}  {}",
                    sized.unwrap_or_default(),
                    printable(path)
                )?;
                match inode {
                    Some(inode) => matches.push(Shown {
                        snapshot,
                        change,
                        file: Described::new(path, inode),
                    }),
                    None => gone
                        .push(serde_json::json!({ "snapshot": snapshot, "path": printable(path) })),
                }
            }
        }
        self.format.print(
            serde_json::json!({ "matches": matches, "gone": gone }),
            text,
        )?;
        require_none_failed(&name_failures(&report))?;
        match found.is_empty() {
            true => Err(self.place.failed("no snapshot has such a path")),
            false => Ok(()),
        }
    }

    /// For each path, its sightings from the oldest on.
    fn search(
        &self,
        repository: &dyn Repository,
        report: &Report,
    ) -> Result<BTreeMap<PathBuf, Vec<Sighting>>> {
        let all = repository.snapshots(&self.series.typed());
        let mut all = all.map_err(|error| self.place.failed(error))?;
        // The snapshots of a series share their leaves.
        all.sort_by(|a, b| series::of(&a.name).cmp(&series::of(&b.name)));
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for members in all.chunk_by(|a, b| series::of(&a.name) == series::of(&b.name)) {
            let mut finder = Finder::new(self.pattern.clone());
            let mut before = HashMap::new();
            for Listed { name, .. } in members {
                let tree = self.place.tree(repository, name)?;
                let matches = finder
                    .search(&tree, report)
                    .map_err(|error| explain(&self.place, None, error))?;
                let mut see = |path, change, inode| {
                    found.entry(path).or_default().push(Sighting {
                        snapshot: printable_bytes(name),
                        change,
                        inode,
                    })
                };
                let mut now = HashMap::new();
                for it in matches {
                    let change = match before.remove(&it.path) {
                        None => "added",
                        Some(version) if version == it.version => "same",
                        Some(_) => "changed",
                    };
                    now.insert(it.path.clone(), it.version);
                    see(it.path, change, Some(it.inode));
                }
                for path in std::mem::replace(&mut before, now).into_keys() {
                    see(path, "gone", None);
                }
            }
        }
        Ok(found)
    }
}
