//! The files that the chunkers are measured on.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

/// The files directly in one directory, by name.
pub struct DataSet {
    directory: PathBuf,
    paths: Vec<PathBuf>,
}

impl DataSet {
    pub fn open(directory: &Path) -> Result<DataSet> {
        let list = || {
            fs::read_dir(directory)?
                .map(|entry| Ok(entry?.path()))
                .collect()
        };
        let paths: io::Result<Vec<PathBuf>> = list();
        let mut paths = paths.with_context(|| format!("cannot list {}", directory.display()))?;
        paths.retain(|path| {
            path.metadata()
                .is_ok_and(|file| file.is_file() && file.len() > 0)
        });
        paths.sort();
        ensure!(
            !paths.is_empty(),
            "{} holds no data; name a directory of files",
            directory.display()
        );
        Ok(DataSet {
            directory: directory.into(),
            paths,
        })
    }

    /// Reads one file at a time.
    pub fn files(&self) -> impl Iterator<Item = Result<Vec<u8>>> {
        self.paths.iter().map(|path| {
            let mut data = Vec::new();
            append(path, usize::MAX, &mut data)?;
            Ok(data)
        })
    }

    /// The first `limit` bytes of all the files, one after another.
    pub fn sample(&self, limit: usize) -> Result<Vec<u8>> {
        let mut data = Vec::with_capacity(limit);
        self.paths
            .iter()
            .try_for_each(|path| append(path, limit, &mut data))?;
        Ok(data)
    }
}

impl fmt::Display for DataSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.directory.display().fmt(f)
    }
}

/// Fills `data` up to `limit` from a file. Its holes are left out, as a store keeps none.
fn append(path: &Path, limit: usize, data: &mut Vec<u8>) -> Result<()> {
    let mut read = || -> io::Result<()> {
        let file = File::open(path)?;
        let mut end = 0;
        while data.len() < limit {
            let start = match lseek(&file, end, Whence::SeekData) {
                Err(Errno::ENXIO) => break,
                start => start?,
            };
            end = lseek(&file, start, Whence::SeekHole)?;
            lseek(&file, start, Whence::SeekSet)?;
            let wanted = end.abs_diff(start).min((limit - data.len()) as u64);
            (&file).take(wanted).read_to_end(data)?;
        }
        Ok(())
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
