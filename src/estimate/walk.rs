//! Finds the files under the paths that are to be estimated.

use std::collections::HashSet;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

/// Visits each name, with the size of its data if that is to be read. Only the links among `roots`
/// are followed, and a file with several names is read once.
pub fn walk(roots: &[PathBuf], mut visit: impl FnMut(&Path, io::Result<Option<u64>>)) {
    let mut seen = HashSet::new();
    for root in roots {
        let mut entries = WalkDir::new(root).into_iter();
        while let Some(entry) = entries.next() {
            let (path, is_root) = match entry {
                Ok(entry) => (entry.path().to_owned(), entry.depth() == 0),
                Err(error) => {
                    let path = error.path().unwrap_or(root).to_owned();
                    let cause = error.into_io_error();
                    visit(&path, Err(cause.unwrap_or(io::ErrorKind::Other.into())));
                    continue;
                }
            };
            let found = if is_root {
                path.metadata()
            } else {
                path.symlink_metadata()
            };
            let data = found.map(|found| {
                let is_new = seen.insert((found.dev(), found.ino()));
                if found.is_dir() && !is_new {
                    entries.skip_current_dir();
                }
                let has_data = found.is_file() || (is_root && found.file_type().is_block_device());
                (is_new && has_data).then_some(found.len())
            });
            visit(&path, data);
        }
    }
}
