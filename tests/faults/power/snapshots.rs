//! The operations on snapshots. In a [`Tree`] they are directories under `.snapshots/`.

use std::sync::LazyLock;

use dedupfs::base::progress::NoProgress;
use dedupfs::fs::snapshot::RestoreRequest;
use dedupfs::fs::{self, Fs};
use dedupfs::transfer;
use dedupfs::volume::Volume;
use fastrand::Rng;

use crate::faults::receiving::transfer;
use crate::faults::simulated::*;
use crate::support::{edited, noise};

const RECEIVED: &str = "received";

/// Another store, with one snapshot that has deltas.
static SOURCE: LazyLock<Volume> = LazyLock::new(|| {
    let make = || {
        let disk = SimulatedDisk::default();
        disk.format(settings()).unwrap();
        let (fs, first) = (disk.mount().unwrap(), noise(1, 7000));
        put(&fs, "a", &first);
        put(&fs, "b", &edited(&first, 2, 1500));
        fs.snapshots()
            .create(RECEIVED.as_bytes(), &NoProgress)
            .unwrap();
        fs
    };
    // In a thread of its own, so that it draws nothing from a workload's seed.
    std::thread::spawn(move || with_time_stopped(make))
        .join()
        .unwrap()
});

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Take(&'static str),
    Receive,
    Delete(&'static str),
    Restore(&'static str),
}

fn top(name: &str) -> String {
    format!(".snapshots/{name}")
}

fn is_in_snapshot(path: &str) -> bool {
    path.starts_with(".snapshots/")
}

impl Change {
    pub fn choose(rng: &mut Rng, tree: &Tree) -> Change {
        match rng.choice(["one", "two", RECEIVED]).unwrap() {
            name if tree.contains_key(&top(name)) && rng.bool() => Change::Delete(name),
            name if tree.contains_key(&top(name)) => Change::Restore(name),
            RECEIVED => Change::Receive,
            name => Change::Take(name),
        }
    }

    pub fn expect(self, tree: &mut Tree) {
        let before = tree.clone();
        match self {
            Change::Take(name) => {
                let live = before.into_iter().filter(|(path, _)| !is_in_snapshot(path));
                tree.extend(live.map(|(path, node)| (format!("{}/{path}", top(name)), node)));
                tree.insert(top(name), Node::Directory);
            }
            Change::Receive => {
                tree.extend(
                    tree_of(&SOURCE)
                        .unwrap()
                        .into_iter()
                        .filter(|it| is_in_snapshot(&it.0)),
                );
            }
            Change::Delete(name) => tree.retain(|path, _| !path.starts_with(&top(name))),
            Change::Restore(name) => {
                tree.retain(|path, _| is_in_snapshot(path));
                tree.extend(before.into_iter().filter_map(|(path, node)| {
                    Some((path.strip_prefix(&(top(name) + "/"))?.to_owned(), node))
                }));
            }
        }
    }

    pub fn run(self, fs: &Fs) -> fs::Result<()> {
        match self {
            Change::Take(name) => fs
                .snapshots()
                .create(name.as_bytes(), &NoProgress)
                .map(drop),
            Change::Receive => match transfer(&SOURCE, fs) {
                Err(transfer::Error::Fs(error)) => Err(error),
                Err(transfer::Error::Failed(transfer::Failure::DiskFull(_))) => {
                    Err(dedupfs::store::Error::NoSpace.into())
                }
                Err(error) => panic!("{error}"),
                Ok(_) => Ok(()),
            },
            Change::Delete(name) => fs.snapshots().delete(&[name.into()]),
            Change::Restore(name) => {
                let kept = fs
                    .snapshots()
                    .restore(&RestoreRequest::whole(name.as_bytes()), &NoProgress)?;
                fs.snapshots().delete(&[kept.name])
            }
        }
    }
}
