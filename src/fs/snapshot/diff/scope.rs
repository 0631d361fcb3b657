//! The names that lead from the root to a change.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::inodes::{self, ChangeKind, Known};
use super::names::NameSearch;
use super::rows::ChangedRows;
use super::trees::Trees;
use crate::base::progress::Progress;
use crate::fs::directory::Name;
use crate::fs::error::Result;
use crate::fs::inode::{self, Ino};
use crate::store;

/// Where to look, among the inodes that both trees have.
pub struct Scope {
    /// What the names of both trees are hashed with.
    pub salt: [u8; 16],
    /// By directory: the names that changed, or that lead to a change.
    pub names: HashMap<Ino, BTreeSet<Vec<u8>>>,
    /// All other inodes that have changed, if only in the number of their names.
    pub files: HashMap<Ino, FileChange>,
}

/// How an inode that is no directory has changed.
pub struct FileChange {
    pub kind: Option<ChangeKind>,
    /// The only segments that can differ.
    pub segments: Vec<u64>,
}

impl Scope {
    pub fn of(
        trees: Trees,
        changed: ChangedRows,
        salt: [u8; 16],
        progress: &dyn Progress,
    ) -> Result<Scope> {
        let mut scope = Scope {
            salt,
            names: HashMap::new(),
            files: HashMap::new(),
        };
        let mut links = BTreeMap::new();
        for (ino, rows) in changed {
            progress.advance(1).map_err(store::Error::from)?;
            let inode = inode::load(trees.new, ino)?;
            if inode.links == 0 {
                continue;
            }
            if inode.is_dir() {
                scope.names.insert(ino, rows.names);
                continue;
            }
            let segments: Vec<u64> = rows.segments.into_iter().collect();
            let known = Known {
                segments: Some(&segments),
                ..Known::default()
            };
            let kind = inodes::compare(trees, ino, ino, known)?;
            if kind.is_some() || inode::load(trees.old, ino)?.links != inode.links {
                scope.files.insert(ino, FileChange { kind, segments });
                links.insert(ino, inode.links);
            }
        }
        scope.add_files(trees, links, progress)?;
        scope.add_ancestors(trees, progress)?;
        Ok(scope)
    }

    fn add_files(
        &mut self,
        trees: Trees,
        links: BTreeMap<Ino, u32>,
        progress: &dyn Progress,
    ) -> Result<()> {
        let mut search = NameSearch::new(trees.new, links, progress);
        // A file that has moved may be far from its directory, but its new entry is known.
        for (&directory, names) in &self.names {
            for name in names {
                if let Some((_, entry)) = Name::new(&self.salt, directory, name)?.find(trees.new)? {
                    search.note(directory, entry);
                }
            }
        }
        for (directory, name) in search.finish()? {
            self.names.entry(directory).or_default().insert(name);
        }
        Ok(())
    }

    fn add_ancestors(&mut self, trees: Trees, progress: &dyn Progress) -> Result<()> {
        let mut children = BTreeMap::<Ino, BTreeMap<Ino, u32>>::new();
        for &start in self.names.keys() {
            let mut directory = start;
            while directory != Ino::ROOT {
                let inode = inode::load(trees.new, directory)?;
                if inode.links == 0 {
                    break;
                }
                let siblings = children.entry(inode.parent).or_default();
                if siblings.insert(directory, 1).is_some() {
                    break;
                }
                directory = inode.parent;
            }
        }
        for (parent, wanted) in children {
            let mut search = NameSearch::new(trees.new, wanted, progress);
            search.scan(parent.0..parent.0 + 1)?;
            let names = search.finish()?.into_iter().map(|(_, name)| name);
            self.names.entry(parent).or_default().extend(names);
        }
        Ok(())
    }
}
