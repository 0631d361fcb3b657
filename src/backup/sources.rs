//! The paths that a backup is given, as a tree from the snapshot's root.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::error::{Error, Result};
use crate::base::text::{cause, printable};
use crate::fs::snapshot;

/// The files and directories to store, each of which keeps its path from the root.
pub struct Sources {
    pub root: PathBuf,
    /// From the root, in order.
    pub paths: Vec<PathBuf>,
    pub(super) top: Guide,
}

/// A source, or a directory on the way to some.
#[derive(Default)]
pub(super) struct Guide {
    pub is_source: bool,
    pub children: BTreeMap<Vec<u8>, Guide>,
}

/// An absolute path with no `..` in it. Links stay as they were typed, unless a `..` comes after them.
fn absolute(typed: &Path) -> Result<PathBuf> {
    let unusable =
        |error| Error::Source(typed.into(), format!("{}; check the path", cause(&error)));
    typed.metadata().map_err(unusable)?;
    let mut path = PathBuf::new();
    for component in std::path::absolute(typed).map_err(unusable)?.components() {
        path.push(component);
        if component == Component::ParentDir {
            path = path.canonicalize().map_err(unusable)?;
        }
    }
    Ok(path)
}

impl Sources {
    /// Fails if one of them is missing.
    pub fn new(root: &Path, typed: &[PathBuf]) -> Result<Sources> {
        let mut sources = Sources {
            root: absolute(root)?,
            paths: Vec::new(),
            top: Guide::default(),
        };
        if !sources.root.is_dir() {
            let why = "it is no directory; give --root one that the sources are in";
            return Err(Error::Source(root.into(), why.into()));
        }
        for source in typed {
            let path = sources.path_from_root(source)?;
            let mut guide = &mut sources.top;
            for name in &path {
                guide = guide.children.entry(name.as_bytes().into()).or_default();
            }
            guide.is_source = true;
            sources.paths.push(path);
        }
        sources.paths.sort();
        sources.paths.dedup();
        Ok(sources)
    }

    fn path_from_root(&self, source: &Path) -> Result<PathBuf> {
        let within = |path: &Path, root: &Path| Some(path.strip_prefix(root).ok()?.to_owned());
        // One of the two may have been typed through a link.
        let path = within(&absolute(source)?, &self.root).or_else(|| {
            within(
                &source.canonicalize().ok()?,
                &self.root.canonicalize().ok()?,
            )
        });
        let why = match path {
            None => format!(
                "it is not in {}; give another --root",
                printable(&self.root)
            ),
            Some(path)
                if path
                    .iter()
                    .next()
                    .is_some_and(|it| it.as_bytes() == snapshot::DIRECTORY) =>
            {
                format!("{RESERVED}; give a --root that is inside it")
            }
            Some(path) => return Ok(path),
        };
        Err(Error::Source(source.into(), why))
    }
}

pub(super) const RESERVED: &str = "no snapshot can have the name .snapshots in its root";
