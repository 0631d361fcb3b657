//! Walks two trees by name, side by side.

use std::collections::BTreeMap;

use super::inodes::{self, ChangeKind, Known};
use super::scope::Scope;
use super::trees::Trees;
use crate::base::progress::Progress;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::error::Result;
use crate::fs::inode::Ino;
use crate::meta::{ALL, Rows, RowsExt};
use crate::store;

/// The names from the root to a path.
type Names = [Vec<u8>];

/// What a name leads to in one tree.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Node {
    ino: Ino,
    is_dir: bool,
}

/// What a name leads to in each tree.
#[derive(Clone, Copy, Default)]
struct Pair {
    old: Option<Node>,
    new: Option<Node>,
}

type Children = BTreeMap<Vec<u8>, Pair>;

/// Gives the changes in the order of their paths.
pub struct Walk<'a> {
    trees: Trees<'a>,
    /// With none, everything is compared.
    scope: Option<&'a Scope>,
    /// The changes up to this path are left out.
    after: Option<Vec<Vec<u8>>>,
    progress: &'a dyn Progress,
    root: Option<Pair>,
    path: Vec<Vec<u8>>,
    /// For the root and each name in `path`: what is left to visit below it.
    unvisited: Vec<Children>,
}

impl From<&Entry> for Node {
    fn from(entry: &Entry) -> Node {
        Node {
            ino: entry.ino,
            is_dir: entry.is_dir(),
        }
    }
}

impl Pair {
    /// The node, if both trees have the same.
    fn common(self) -> Option<Node> {
        self.old.filter(|_| self.old == self.new)
    }
}

impl<'a> Walk<'a> {
    pub fn new(
        trees: Trees<'a>,
        scope: Option<&'a Scope>,
        after: Option<Vec<Vec<u8>>>,
        progress: &'a dyn Progress,
    ) -> Walk<'a> {
        let root = Some(Node {
            ino: Ino::ROOT,
            is_dir: true,
        });
        Walk {
            trees,
            scope,
            after,
            progress,
            root: Some(Pair {
                old: root,
                new: root,
            }),
            path: Vec::new(),
            unvisited: Vec::new(),
        }
    }

    pub fn next_change(&mut self) -> Result<Option<(&Names, ChangeKind)>> {
        while let Some(pair) = self.next_pair() {
            self.progress.advance(1).map_err(store::Error::from)?;
            let passed = self.after.as_ref().filter(|after| self.path <= **after);
            if passed.is_some_and(|after| !after.starts_with(&self.path)) {
                continue;
            }
            let children = self.children(pair)?;
            let change = match passed {
                Some(_) => None,
                None => self.change(pair, &children)?,
            };
            self.unvisited.push(children);
            if let Some(change) = change {
                return Ok(Some((&self.path, change)));
            }
        }
        Ok(None)
    }

    /// Moves `path` on.
    fn next_pair(&mut self) -> Option<Pair> {
        if let Some(root) = self.root.take() {
            return Some(root);
        }
        loop {
            if let Some((name, pair)) = self.unvisited.last_mut()?.pop_first() {
                self.path.truncate(self.unvisited.len() - 1);
                self.path.push(name);
                return Some(pair);
            }
            self.unvisited.pop();
        }
    }

    fn change(&self, pair: Pair, children: &Children) -> Result<Option<ChangeKind>> {
        match (pair.old, pair.new, self.scope) {
            (None, ..) => Ok(Some(ChangeKind::Added)),
            (_, None, _) => Ok(Some(ChangeKind::Removed)),
            (Some(old), Some(new), Some(scope)) if old == new && !old.is_dir => {
                Ok(scope.files.get(&old.ino).and_then(|change| change.kind))
            }
            (Some(old), Some(new), _) => {
                let known = Known {
                    segments: None,
                    has_other_entries: children.values().any(|child| child.old != child.new),
                };
                inodes::compare(self.trees, old.ino, new.ino, known)
            }
        }
    }

    fn children(&self, pair: Pair) -> Result<Children> {
        let Trees { old, new, .. } = self.trees;
        let mut children = Children::new();
        if let Some((scope, directory)) = self.scope.zip(pair.common()) {
            for name in scope.names.get(&directory.ino).into_iter().flatten() {
                let name = Name::new(&scope.salt, directory.ino, name)?;
                let child = Pair {
                    old: name.find(old)?.map(|(_, entry)| Node::from(&entry)),
                    new: name.find(new)?.map(|(_, entry)| Node::from(&entry)),
                };
                if child.old.or(child.new).is_some() {
                    children.insert(name.bytes.to_vec(), child);
                }
            }
            return Ok(children);
        }
        list(old, pair.old, |name, node| {
            children.entry(name).or_default().old = Some(node);
        })?;
        list(new, pair.new, |name, node| {
            children.entry(name).or_default().new = Some(node);
        })?;
        Ok(children)
    }
}

/// Visits the entries of `node`, if it is a directory.
fn list(rows: &dyn Rows, node: Option<Node>, mut visit: impl FnMut(Vec<u8>, Node)) -> Result<()> {
    if let Some(Node { ino, is_dir: true }) = node {
        rows.scan(&directory::entries(ino), ALL, |_, entry| {
            let node = Node::from(&entry);
            visit(entry.name, node);
            Ok(true)
        })?;
    }
    Ok(())
}
