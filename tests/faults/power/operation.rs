//! What a workload does. To add an operation: give it a chance in [`Operation::choose`], its
//! meaning in [`Operation::expect`], and its calls in [`Operation::run`].
//!
//! Each operation changes the tree all at once, so a crash leaves it done or not done.

use std::path::Path;

use dedupfs::base::progress::NoProgress;
use dedupfs::fs::extents::SEGMENT;
use dedupfs::fs::{self, Rename, SetAttr};
use dedupfs::store::Setting;
use dedupfs::store::job::{Effort, Kind};
use dedupfs::volume::Volume;
use fastrand::Rng;

use super::snapshots::Change;
use crate::faults::simulated::{Node, Tree, create, locate};
use crate::support::{edited, noise};

const DIRECTORY: &str = "d";
const PATHS: [&str; 5] = ["a", "b", "c", "d/a", "d/b"];

type Name = &'static str;

pub enum Operation {
    MakeDirectory,
    Create(Name),
    /// A file that is left open keeps the bytes in its buffers, and outlives its name.
    Write {
        file: Name,
        offset: usize,
        bytes: Vec<u8>,
        leaves_open: bool,
    },
    Truncate(Name, usize),
    Clone {
        from: Name,
        to: Name,
    },
    Rename {
        from: Name,
        to: Name,
    },
    Delete(Name),
    Fsync(Name),
    Checkpoint,
    CopyMetadata,
    Collect(Effort),
    /// After turning deltas on or off.
    Optimize {
        delta: bool,
    },
    /// Sets it, and has the packs follow.
    Parity(u8),
    Unmount,
    Snapshots(Change),
}

fn content<'a>(tree: &'a Tree, file: &str) -> &'a [u8] {
    match &tree[file] {
        Node::File(bytes) => bytes,
        Node::Directory => &[],
    }
}

fn change(tree: &mut Tree, file: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = content(tree, file).to_vec();
    change(&mut bytes);
    tree.insert(file.into(), Node::File(bytes.into()));
}

fn overwrite(bytes: &mut Vec<u8>, offset: usize, new: &[u8]) {
    bytes.resize(bytes.len().max(offset + new.len()), 0);
    bytes[offset..][..new.len()].copy_from_slice(new);
}

impl Operation {
    pub fn choose(rng: &mut Rng, tree: &Tree, may_leave_open: bool) -> Operation {
        if !tree.contains_key(DIRECTORY) {
            return Operation::MakeDirectory;
        }
        let [file, other] = [(); 2].map(|()| PATHS[rng.usize(..PATHS.len())]);
        if !tree.contains_key(file) {
            return Operation::Create(file);
        }
        if rng.u8(..8) == 0 {
            return Operation::Snapshots(Change::choose(rng, tree));
        }
        let size = content(tree, file).len();
        let known = if tree.contains_key(other) {
            content(tree, other)
        } else {
            &[]
        };
        let known = &known[..known.len().min(20_000)];
        let leaves_open = may_leave_open && rng.bool();
        let write = |offset, bytes| Operation::Write {
            file,
            offset,
            bytes,
            leaves_open,
        };
        match rng.u8(..100) {
            0..12 if !known.is_empty() => write(0, edited(known, rng.u64(..), 1500)),
            12..16 if !known.is_empty() => write(0, known.to_vec()),
            16..22 => write(rng.usize(..=size), noise(rng.u64(..), rng.usize(1..600))),
            22..27 => Operation::Truncate(file, rng.usize(..=size.min(20_000) + 100)),
            // Clones share the rows that they copy whole.
            27 => Operation::Truncate(file, SEGMENT as usize + 100),
            28..35 if file != other && !known.is_empty() => Operation::Clone {
                from: other,
                to: file,
            },
            35..41 if file != other => Operation::Rename {
                from: file,
                to: other,
            },
            41..48 => Operation::Delete(file),
            48..66 => Operation::Fsync(file),
            66..69 => Operation::Checkpoint,
            69..73 => Operation::CopyMetadata,
            73..75 => Operation::Collect(Effort::Routine),
            75..79 => Operation::Collect(Effort::Thorough),
            79 => Operation::Unmount,
            80..83 => Operation::Optimize {
                delta: rng.u8(..3) > 0,
            },
            83..85 => Operation::Parity([0, 1, 1, 25][rng.usize(..4)]),
            _ => write(
                size.min(rng.usize(..12_000)),
                noise(rng.u64(..), rng.usize(1..14_000)),
            ),
        }
    }

    pub fn expect(&self, before: &Tree) -> Tree {
        let mut tree = before.clone();
        match *self {
            Operation::MakeDirectory => drop(tree.insert(DIRECTORY.into(), Node::Directory)),
            Operation::Create(file) => drop(tree.insert(file.into(), Node::File(vec![].into()))),
            Operation::Write {
                file,
                offset,
                ref bytes,
                ..
            } => {
                change(&mut tree, file, |old| overwrite(old, offset, bytes));
            }
            Operation::Truncate(file, size) => change(&mut tree, file, |old| old.resize(size, 0)),
            Operation::Clone { from, to } => {
                change(&mut tree, to, |old| {
                    overwrite(old, 0, content(before, from))
                });
            }
            Operation::Rename { from, to } => {
                let moved = tree.remove(from);
                tree.extend(moved.map(|moved| (to.into(), moved)));
            }
            Operation::Delete(file) => drop(tree.remove(file)),
            Operation::Snapshots(change) => change.expect(&mut tree),
            _ => {}
        }
        tree
    }

    /// Whether it begins by storing what this file has buffered.
    pub fn flushes(&self, path: &str) -> bool {
        match *self {
            Operation::Truncate(file, _) | Operation::Fsync(file) => file == path,
            Operation::Rename { from, .. } => from == path,
            Operation::Clone { from, to } => from == path || to == path,
            Operation::Snapshots(change) => matches!(change, Change::Take(_) | Change::Restore(_)),
            _ => self.syncs(),
        }
    }

    /// Keeps `lagging` up to date: for each file with buffered writes, its content without them.
    pub fn expect_lagging(&self, before: &Tree, lagging: &mut Tree) {
        match *self {
            Operation::Write {
                file,
                leaves_open: true,
                ..
            } => {
                lagging
                    .entry(file.into())
                    .or_insert_with(|| before[file].clone());
            }
            Operation::Write { file, .. }
            | Operation::Delete(file)
            | Operation::Rename { to: file, .. } => {
                lagging.remove(file);
            }
            _ => {}
        }
    }

    /// Whether all that has left the buffers is durable once it has succeeded.
    pub fn syncs(&self) -> bool {
        use Operation::*;
        matches!(
            self,
            Snapshots(_)
                | Fsync(_)
                | Checkpoint
                | CopyMetadata
                | Collect(Effort::Thorough)
                | Optimize { .. }
                | Unmount
        )
    }

    /// Whether the metadata backup then has it too.
    pub fn copies(&self) -> bool {
        use Operation::*;
        matches!(
            self,
            CopyMetadata | Collect(Effort::Thorough) | Optimize { .. } | Unmount
        )
    }

    pub fn run(&self, fs: &Volume) -> fs::Result<()> {
        let ino = |file: &str| fs.tree().resolve(Path::new(file));
        match *self {
            Operation::MakeDirectory => create(fs, DIRECTORY, libc::S_IFDIR).map(drop),
            Operation::Create(file) => create(fs, file, libc::S_IFREG).map(drop),
            Operation::Write {
                file,
                offset,
                ref bytes,
                leaves_open,
            } => {
                let ino = ino(file)?;
                fs.files().open(ino)?;
                let written = fs.files().write(ino, offset as u64, bytes, 0);
                if leaves_open {
                    return written;
                }
                let flushed = written.and_then(|()| fs.files().flush(ino));
                fs.files().release(ino);
                flushed
            }
            Operation::Truncate(file, size) => {
                let set = SetAttr {
                    size: Some(size as u64),
                    ..SetAttr::default()
                };
                fs.namespace().set_attr(ino(file)?, set).map(drop)
            }
            Operation::Clone { from, to } => fs
                .files()
                .copy_range((ino(from)?, 0), (ino(to)?, 0), u64::MAX, 0)
                .map(drop),
            Operation::Rename { from, to } => {
                let replaced = ino(to);
                fs.namespace()
                    .rename(locate(fs, from)?, locate(fs, to)?, Rename::Replace)?;
                replaced
                    .into_iter()
                    .for_each(|replaced| fs.namespace().forget(replaced));
                Ok(())
            }
            Operation::Delete(file) => {
                let (deleted, (directory, name)) = (ino(file)?, locate(fs, file)?);
                fs.namespace()
                    .unlink(directory, name)
                    .map(|()| fs.namespace().forget(deleted))
            }
            Operation::Fsync(file) => fs.files().fsync(ino(file)?),
            Operation::Checkpoint => fs.checkpoint(),
            Operation::CopyMetadata => {
                fs.commit()?;
                fs.store()
                    .run(&[Kind::Backup], Effort::Thorough, &NoProgress)?;
                fs.commit()
            }
            Operation::Collect(Effort::Routine) => {
                Ok(fs
                    .store()
                    .run(Kind::COLLECTING, Effort::Routine, &NoProgress)?)
            }
            Operation::Collect(effort) => fs.collect(effort, &NoProgress).map(drop),
            Operation::Optimize { delta } => {
                fs.commit()?;
                fs.configure(&[Setting::Delta(delta)])?;
                fs.optimize(Some(3), None, &NoProgress).map(drop)
            }
            Operation::Parity(percent) => {
                fs.configure(&[Setting::Parity(percent)])?;
                let protecting = [Kind::ProtectNew, Kind::ProtectOld];
                Ok(fs.store().run(&protecting, Effort::Thorough, &NoProgress)?)
            }
            Operation::Unmount => fs.close(),
            Operation::Snapshots(change) => change.run(fs),
        }
    }

    pub fn describe(&self) -> String {
        match self {
            Operation::MakeDirectory => format!("mkdir {DIRECTORY}"),
            Operation::Create(file) => format!("create {file}"),
            Operation::Write {
                file,
                offset,
                bytes,
                leaves_open,
            } => {
                format!(
                    "write {} at {offset} in {file}, left open: {leaves_open}",
                    bytes.len()
                )
            }
            Operation::Truncate(file, size) => format!("truncate {file} to {size}"),
            Operation::Clone { from, to } => format!("clone {from} to {to}"),
            Operation::Rename { from, to } => format!("rename {from} to {to}"),
            Operation::Delete(file) => format!("delete {file}"),
            Operation::Fsync(file) => format!("fsync {file}"),
            Operation::Checkpoint => "checkpoint".into(),
            Operation::CopyMetadata => "copy the metadata".into(),
            Operation::Collect(Effort::Routine) => "reclaim".into(),
            Operation::Collect(_) => "gc".into(),
            Operation::Optimize { delta } => format!("optimize, with deltas: {delta}"),
            Operation::Parity(percent) => format!("set parity to {percent}"),
            Operation::Unmount => "unmount".into(),
            Operation::Snapshots(change) => format!("{change:?}"),
        }
    }
}
