//! Seeded random operations on a real mount, checked against files kept in memory.
//!
//! `DEDUPFS_SEED` runs one more seed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::rc::Rc;

use fastrand::Rng;
use nix::fcntl::{FallocateFlags, fallocate};

use crate::Site;
use crate::support::*;

const DIRECTORIES: [&str; 3] = ["", "a/", "a/b/"];
/// Files span a few rows of their extent maps.
const LARGEST: usize = 10 << 20;

/// Hard links share one.
type Content = Rc<RefCell<Vec<u8>>>;

type Names = BTreeMap<String, Content>;

fn snapshot_of(names: &Names) -> Names {
    let mut copies = BTreeMap::new();
    let copy = |(name, content): (&String, &Content)| {
        let copy = copies
            .entry(Rc::as_ptr(content))
            .or_insert_with(|| Rc::new((**content).clone()));
        (name.clone(), copy.clone())
    };
    names.iter().map(copy).collect()
}

fn check_tree(top: &Path, names: &Names) {
    let files = walkdir::WalkDir::new(top)
        .into_iter()
        .map(|entry| entry.unwrap().into_path());
    assert_eq!(files.filter(|path| path.is_file()).count(), names.len());
    for (name, content) in names {
        assert_holds(&top.join(name), &content.borrow());
        let links = names
            .values()
            .filter(|other| Rc::ptr_eq(other, content))
            .count();
        assert_eq!(top.join(name).metadata().unwrap().nlink(), links as u64);
    }
}

fn check_snapshots(site: &Site, snapshots: &BTreeMap<String, Names>) {
    assert_eq!(
        site.path(".snapshots").read_dir().unwrap().count(),
        snapshots.len()
    );
    snapshots
        .iter()
        .for_each(|(name, names)| check_tree(&site.path(".snapshots").join(name), names));
}

struct Model {
    site: Site,
    rng: Rng,
    names: Names,
    /// Handles stay open over many operations, also after their file has lost its name.
    open: Vec<(File, Content)>,
    /// What is written comes from here, so that there are duplicates and similar chunks.
    material: Vec<u8>,
    snapshots: BTreeMap<String, Names>,
    /// Is pushed to, and mounted at the end.
    backup: (Site, BTreeMap<String, Names>),
}

fn put(content: &Content, offset: usize, bytes: &[u8]) {
    let mut content = content.borrow_mut();
    let len = content.len().max(if bytes.is_empty() {
        0
    } else {
        offset + bytes.len()
    });
    content.resize(len, 0);
    content[offset.min(len)..][..bytes.len()].copy_from_slice(bytes);
}

impl Model {
    fn name(&mut self) -> String {
        format!(
            "{}{}",
            DIRECTORIES[self.rng.usize(..DIRECTORIES.len())],
            self.rng.u8(..3)
        )
    }

    /// Of any magnitude, and often a round number.
    fn size(&mut self, most: usize) -> usize {
        let size = self.rng.usize(..=most) >> self.rng.u32(..12).saturating_sub(3);
        size - size % [1, 1, 4096, 4 << 20][self.rng.usize(..if size > 4 << 20 { 4 } else { 3 })]
    }

    fn handle(&mut self) -> (File, Content) {
        if self.open.is_empty() || self.rng.u8(..8) == 0 {
            let name = self.name();
            let reads = self.rng.bool();
            let file = OpenOptions::new()
                .read(reads)
                .write(true)
                .create(true)
                .truncate(false)
                .open(self.site.path(&name));
            self.open
                .push((file.unwrap(), self.names.entry(name).or_default().clone()));
        }
        let (file, content) = &self.open[self.rng.usize(..self.open.len())];
        (file.try_clone().unwrap(), content.clone())
    }

    fn bytes(&mut self) -> Vec<u8> {
        let (len, start) = (self.size(3 << 20), self.rng.usize(..1 << 20));
        match self.rng.u8(..6) {
            0 => vec![0; len],
            1 => noise(self.rng.u64(..), len),
            2 | 3 => edited(&self.material[start..][..len], self.rng.u64(..), 3000),
            _ => self.material[start..][..len].to_vec(),
        }
    }

    fn change_data(&mut self) {
        let (file, content) = self.handle();
        let (size, offset) = (content.borrow().len(), self.size(LARGEST));
        match self.rng.u8(..12) {
            0..=6 => {
                let mut offset = if self.rng.bool() && size < LARGEST {
                    size
                } else {
                    offset
                };
                for _ in 0..self.rng.u8(1..4) {
                    let bytes = self.bytes();
                    file.write_all_at(&bytes, offset as u64).unwrap();
                    put(&content, offset, &bytes);
                    offset += bytes.len();
                }
            }
            7 => {
                file.set_len(offset as u64).unwrap();
                content.borrow_mut().resize(offset, 0);
            }
            8 => {
                let (len, punch) = (self.size(LARGEST) + 1, FallocateFlags::FALLOC_FL_PUNCH_HOLE);
                fallocate(
                    &file,
                    punch | FallocateFlags::FALLOC_FL_KEEP_SIZE,
                    offset as i64,
                    len as i64,
                )
                .unwrap();
                put(
                    &content,
                    offset,
                    &vec![0; len.min(size.saturating_sub(offset))],
                );
            }
            9 => file.sync_all().unwrap(),
            _ => self.copy_into(&file, &content, offset),
        }
    }

    /// Leaves deltas against a deleted version, which the optimizer may turn round.
    fn replace_with_later_versions(&mut self) {
        let (file, content) = self.handle();
        let mut bytes = self.bytes();
        for _ in 0..3 {
            bytes = edited(&bytes, self.rng.u64(..), 250);
            file.write_all_at(&bytes, 0).unwrap();
            file.sync_all().unwrap();
        }
        put(&content, 0, &bytes);
    }

    fn copy_into(&mut self, file: &File, content: &Content, to: usize) {
        let name = self.name();
        let Some(source) = self
            .names
            .get(&name)
            .filter(|source| !Rc::ptr_eq(source, content))
            .cloned()
        else {
            return;
        };
        let from = if self.rng.bool() {
            to % (4 << 20)
        } else {
            self.size(LARGEST)
        };
        let expected = source.borrow().get(from..).unwrap_or_default().to_vec();
        let (input, mut offsets) = (
            File::open(self.site.path(name)).unwrap(),
            [from as i64, to as i64],
        );
        let [from_at, to_at] = &mut offsets;
        // SAFETY: both files are open, and the offsets outlive the call.
        let copied = unsafe {
            libc::copy_file_range(
                input.as_raw_fd(),
                from_at,
                file.as_raw_fd(),
                to_at,
                1 << 30,
                0,
            )
        };
        assert_eq!(copied, expected.len() as isize);
        put(content, to, &expected);
    }

    fn change_names(&mut self) {
        let (from, to) = (self.name(), self.name());
        let (old, new) = (self.site.path(&from), self.site.path(&to));
        let (source, target) = (self.names.get(&from).cloned(), self.names.get(&to).cloned());
        match self.rng.u8(..3) {
            0 => assert_eq!(
                fs::remove_file(old).is_ok(),
                self.names.remove(&from).is_some()
            ),
            1 => {
                assert_eq!(
                    fs::hard_link(old, new).is_ok(),
                    source.is_some() && target.is_none()
                );
                self.names.extend(
                    source
                        .filter(|_| target.is_none())
                        .map(|source| (to, source)),
                );
            }
            _ => {
                assert_eq!(fs::rename(old, new).is_ok(), source.is_some());
                if let Some(source) =
                    source.filter(|source| target.is_none_or(|target| !Rc::ptr_eq(source, &target)))
                {
                    self.names.remove(&from);
                    self.names.insert(to, source);
                }
            }
        }
    }

    fn change_snapshots(&mut self) {
        let chosen = self.rng.choice(self.snapshots.keys()).cloned();
        match (self.rng.u8(..6), chosen) {
            (0 | 1, Some(name)) => {
                self.site.ok(&["snapshot", "delete", "mnt", &name]);
                self.snapshots.remove(&name);
            }
            (2, Some(name)) => {
                let call = ["snapshot", "restore", "mnt", &name, "--force"];
                let (_, report) = self.site.json(&call);
                self.open.clear();
                let before =
                    std::mem::replace(&mut self.names, snapshot_of(&self.snapshots[&name]));
                self.snapshots.insert(
                    report["kept"].as_str().unwrap().into(),
                    snapshot_of(&before),
                );
            }
            (3, Some(name)) if !name.starts_with("before") => {
                self.site.ok(&[
                    "push",
                    "mnt",
                    self.backup.0.store.to_str().unwrap(),
                    "--snapshot",
                    &name,
                ]);
                self.backup
                    .1
                    .insert(name.clone(), self.snapshots[&name].clone());
            }
            _ => {
                let name = self.rng.u64(..).to_string();
                self.site.ok(&["snapshot", "create", "mnt", &name]);
                self.snapshots.insert(name, snapshot_of(&self.names));
            }
        }
    }

    /// Past the kernel's cache, so that it is our buffers and extents that answer.
    fn check_a_read(&mut self) {
        let (name, offset, len) = (self.name(), self.size(LARGEST), self.size(1 << 20));
        let Some(content) = self.names.get(&name) else {
            return assert!(!self.site.path(name).exists());
        };
        let file = File::open(self.site.path(name)).unwrap();
        nix::fcntl::posix_fadvise(
            &file,
            0,
            0,
            nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED,
        )
        .unwrap();
        let (content, mut found) = (content.borrow(), vec![0; len]);
        let expected = &content[offset.min(content.len())..(offset + len).min(content.len())];
        let read = file.read_at(&mut found, offset as u64).unwrap();
        assert!(
            found[..read] == *expected && file.metadata().unwrap().len() == content.len() as u64
        );
    }

    fn check_all(&self) {
        check_tree(&self.site.mountpoint, &self.names);
        check_snapshots(&self.site, &self.snapshots);
    }
}

fn run(seed: u64, flags: &[&str]) {
    eprintln!("seed {seed} with {flags:?}");
    let (site, rng) = (Site::mounted(flags), Rng::with_seed(seed));
    fs::create_dir_all(site.path("a/b")).unwrap();
    let mut model = Model {
        site,
        rng,
        names: BTreeMap::new(),
        open: Vec::new(),
        material: prose(seed, 4 << 20),
        snapshots: BTreeMap::new(),
        backup: (Site::new(), BTreeMap::new()),
    };
    for _ in 0..500 {
        match model.rng.u8(..100) {
            0..48 => model.change_data(),
            48..50 => model.replace_with_later_versions(),
            50..76 => model.check_a_read(),
            76..80 => model.change_snapshots(),
            80..92 => model.change_names(),
            92..97 => drop(model.open.pop()),
            97 => drop(model.site.ok(&["gc", "mnt"])),
            98 => drop(model.site.ok(&["optimize", "mnt", "--level", "3"])),
            _ => {
                model.open.clear();
                model.site.remount(flags);
            }
        }
    }
    model.check_all();
    model.site.assert_clean();
    model.open.clear();
    model.site.remount(flags);
    model.check_all();

    model
        .names
        .keys()
        .for_each(|name| fs::remove_file(model.site.path(name)).unwrap());
    model
        .snapshots
        .keys()
        .for_each(|name| drop(model.site.ok(&["snapshot", "delete", "mnt", name])));
    let (backup, pushed) = &model.backup;
    // A push made it, so it is in no bucket.
    backup.ok(&["mount", "store", "mnt"]);
    check_snapshots(backup, pushed);
    backup.assert_clean();
    model.site.unmount();
    model.site.ok(&["gc", "store"]);
    model.site.assert_clean();
    assert_eq!(
        ["chunks", "files", "logical_bytes"].map(|key| model.site.stat(key)),
        [0; 3]
    );
}

#[test]
fn random_operations_with_the_default_settings() {
    let asked = std::env::var("DEDUPFS_SEED")
        .ok()
        .map(|seed| seed.parse().unwrap());
    [1, 2]
        .into_iter()
        .chain(asked)
        .for_each(|seed| run(seed, &[]));
}

#[test]
fn random_operations_in_the_least_memory_with_small_chunks() {
    run(
        3,
        &[
            "--memory",
            "64M",
            "--chunker",
            "seqcdc",
            "--chunk-size",
            "8K",
            "--index",
            "backref",
        ],
    );
}

#[test]
fn random_operations_with_the_adaptive_chunker_and_sha1() {
    run(
        4,
        &[
            "--chunker",
            "adaptive",
            "--chunk-size",
            "16K",
            "--hash",
            "sha1",
        ],
    );
}
