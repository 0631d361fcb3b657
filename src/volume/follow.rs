//! Moves a read-only mount on to its bucket's newest state, and tells the kernel what changed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::fs::directory::Entry;
use crate::fs::inode::Part;
use crate::fs::snapshot::Snapshot;
use crate::fs::{Ino, KernelLink, unfinished};
use crate::meta::{RowsExt, Table, decode};
use crate::s3::Bucket;
use crate::store::job::{Effort, Job, Kind, Lane, Profile, Step};
use crate::store::{Result, Store};

const PERIOD: Duration = Duration::from_secs(2);

/// The job that follows a bucket.
pub(super) struct Follow {
    bucket: Arc<Bucket>,
    kernel: Arc<KernelLink>,
    /// After a failure, this carries over what the attempt has learned.
    outdated: Outdated,
}

/// What the kernel may know wrongly, once the changes that were fetched take effect.
#[derive(Default)]
struct Outdated {
    inodes: BTreeSet<Ino>,
    names: BTreeSet<(Ino, Vec<u8>)>,
}

impl Follow {
    pub fn new(bucket: Arc<Bucket>, kernel: Arc<KernelLink>) -> Follow {
        Follow {
            bucket,
            kernel,
            outdated: Outdated::default(),
        }
    }
}

impl Job<Store> for Follow {
    fn profile(&self) -> Profile {
        Profile::alone(Kind::Follow, Lane::Bucket, PERIOD, "following the bucket")
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        let outdated = &mut self.outdated;
        // The tree shows as it was until a restore has ended.
        if (self.bucket).follow(store, &mut |key, value| outdated.note(key, value))?
            && store.rows().get(&unfinished::restore())?.is_none()
        {
            let Outdated { inodes, names } = std::mem::take(outdated);
            for (directory, name) in &names {
                self.kernel.get().drop_name(*directory, name);
            }
            for ino in inodes {
                self.kernel.get().drop_inode(ino);
            }
        }
        Ok(Step::Later(PERIOD))
    }
}

impl Outdated {
    fn note(&mut self, key: &[u8], value: &[u8]) {
        let in_tree = key.strip_prefix(&[Table::Tree as u8]);
        let Some((ino, part, _)) = in_tree.and_then(Ino::parse_key) else {
            return;
        };
        let (ino, name) = match part {
            Part::Entries => (ino, decode(value).ok().map(|entry: Entry| entry.name)),
            Part::Snapshots => (
                Ino::SNAPSHOTS,
                decode(value).ok().map(|it: Snapshot| it.name),
            ),
            // A shared row never changes while a file stands on it.
            _ if ino == Ino::COMMON => return,
            _ => (ino, None),
        };
        self.inodes.insert(ino);
        self.names.extend(name.map(|name| (ino, name)));
    }
}
