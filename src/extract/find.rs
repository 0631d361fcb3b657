//! Finds the paths that match a pattern, in one snapshot after the other.
//!
//! It searches the leaves for names, and not the tree for paths. So a leaf that snapshots share is
//! searched once.

use std::collections::hash_map::{Entry as Slot, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use globset::{GlobBuilder, GlobMatcher};

use super::error::Result;
use super::report::Report;
use crate::base::ChunkId;
use crate::fs::directory::{self, Entry};
use crate::fs::inode::{self, Part};
use crate::fs::{Ino, Inode, extents};
use crate::meta::{ALL, RowsExt, decode, encode};
use crate::repository::SnapshotTree;
use crate::store;

/// A name, or a path from a snapshot's root, with `*`, `?`, `[…]` and `**` as in `.gitignore`.
#[derive(Clone)]
pub struct Pattern {
    name: GlobMatcher,
    path: Option<GlobMatcher>,
}

impl Pattern {
    /// A path that does not start with a slash may have more directories in front.
    pub fn parse(text: &str) -> Result<Pattern, globset::Error> {
        let glob = |text: &str| {
            Ok(GlobBuilder::new(text)
                .literal_separator(true)
                .build()?
                .compile_matcher())
        };
        let text = text.trim_start_matches("./").trim_end_matches('/');
        let path = match text.strip_prefix('/') {
            Some(from_root) => Some(glob(from_root)?),
            None if text.contains('/') => Some(glob(&format!("**/{text}"))?),
            None => None,
        };
        let name = glob(text.rsplit('/').next().unwrap_or(text))?;
        Ok(Pattern { name, path })
    }
}

/// What a snapshot has under a path.
pub struct Match {
    pub path: PathBuf,
    pub inode: Inode,
    /// It differs between two snapshots of one store if the content, the mode or the owner does.
    pub version: blake3::Hash,
}

/// A search over several snapshots.
pub struct Finder {
    pattern: Pattern,
    /// For each leaf of the last snapshot: its entries whose names match, each with its directory.
    searched: HashMap<ChunkId, Vec<(Ino, Entry)>>,
}

impl Finder {
    pub fn new(pattern: Pattern) -> Finder {
        Finder {
            pattern,
            searched: HashMap::new(),
        }
    }

    /// What is damaged is noted in the report, under the snapshot's name.
    pub fn search(&mut self, tree: &SnapshotTree, report: &Report) -> Result<Vec<Match>> {
        let snapshot = || PathBuf::from(OsStr::from_bytes(&tree.snapshot.name));
        let mut earlier = std::mem::take(&mut self.searched);
        let mut paths = Paths {
            tree,
            names: HashMap::new(),
        };
        let mut matches = Vec::new();
        for (at, page) in tree.pages().enumerate() {
            let entries = earlier
                .remove(&page)
                .map_or_else(|| self.search_leaf(tree, at), Ok);
            let Some(entries) = report.unless_failed(entries, snapshot)? else {
                continue;
            };
            for (directory, entry) in &entries {
                let found = self.describe(&mut paths, *directory, entry);
                matches.extend(report.unless_failed(found, snapshot)?.flatten());
            }
            self.searched.insert(page, entries);
        }
        Ok(matches)
    }

    fn search_leaf(&self, tree: &SnapshotTree, at: usize) -> Result<Vec<(Ino, Entry)>> {
        let mut found = Vec::new();
        tree.visit_leaf(at, |key, value| {
            if let Some((directory, Part::Entries, _)) = Ino::parse_key(key) {
                let entry: Entry = decode(value)?;
                if self.pattern.name.is_match(OsStr::from_bytes(&entry.name)) {
                    found.push((directory, entry));
                }
            }
            Ok(())
        })?;
        Ok(found)
    }

    fn describe(&self, paths: &mut Paths, directory: Ino, entry: &Entry) -> Result<Option<Match>> {
        let tree = paths.tree;
        let is_wanted = |path: &PathBuf| {
            self.pattern
                .path
                .as_ref()
                .is_none_or(|it| it.is_match(path))
        };
        let Some(path) = paths.of(directory, &entry.name)?.filter(is_wanted) else {
            return Ok(None);
        };
        let inode = inode::load(tree, entry.ino)?;
        let size = if inode.is_dir() { 0 } else { inode.size };
        let mut version = blake3::Hasher::new();
        version.update(&encode(&(
            inode.mode,
            inode.uid,
            inode.gid,
            size,
            inode.device,
            &inode.target,
        )));
        extents::visit(tree, entry.ino, &(0..size), |extent| {
            version.update(&encode(&extent));
            true
        })?;
        Ok(Some(Match {
            path,
            inode,
            version: version.finalize(),
        }))
    }
}

/// The paths of one snapshot's directories.
struct Paths<'a> {
    tree: &'a SnapshotTree<'a>,
    /// For each directory that has been listed, the names of its subdirectories.
    names: HashMap<Ino, HashMap<Ino, Vec<u8>>>,
}

impl Paths<'_> {
    /// `None` in a directory that was deleted, and that the snapshot still has the rows of.
    fn of(&mut self, mut directory: Ino, name: &[u8]) -> Result<Option<PathBuf>> {
        let mut names = vec![name.to_vec()];
        while directory != Ino::ROOT {
            let parent = inode::load(self.tree, directory)?.parent;
            let Some(name) = self.subdirectories(parent)?.get(&directory) else {
                return Ok(None);
            };
            names.push(name.clone());
            directory = parent;
            if names.len() > self.names.len() + 1 {
                return Err(store::Error::metadata("its directories form a loop").into());
            }
        }
        Ok(Some(
            names
                .iter()
                .rev()
                .map(|name| Path::new(OsStr::from_bytes(name)))
                .collect(),
        ))
    }

    fn subdirectories(&mut self, parent: Ino) -> Result<&HashMap<Ino, Vec<u8>>> {
        Ok(match self.names.entry(parent) {
            Slot::Occupied(known) => known.into_mut(),
            Slot::Vacant(unknown) => {
                let mut names = HashMap::new();
                self.tree
                    .scan(&directory::entries(parent), ALL, |_, entry| {
                        names.extend(entry.is_dir().then_some((entry.ino, entry.name)));
                        Ok(true)
                    })?;
                unknown.insert(names)
            }
        })
    }
}
