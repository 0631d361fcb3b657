//! Brings the metadata backup up to date.

use std::time::Duration;

use crate::base::ignore_no_space;
use crate::store::job::{Effort, Job, Kind, Profile, Step};
use crate::store::{Class, Error, Result, Store};

/// The job that refreshes the metadata backup.
#[derive(Default)]
pub struct BackUpMetadata {
    /// The commit that the pass is to cover.
    sequence: u64,
}

impl Job<Store> for BackUpMetadata {
    fn profile(&self) -> Profile {
        Profile {
            period: Duration::from_secs(30),
            hurries: false,
            ..Profile::shared(Kind::Backup, Class::Freeing, "backing up the metadata")
        }
    }

    fn begin(&mut self, store: &Store, _: Effort) -> Result<u64> {
        ignore_no_space(store.journal.commit())?;
        self.sequence = store.journal.sequence();
        Ok(0)
    }

    fn step(&mut self, store: &Store, _: Effort) -> Result<Step> {
        step_towards(store, self.sequence)
    }
}

/// Works on the backup until it has this commit. On a full disk it is left as it is, so that it
/// does not stand in the way of freeing space.
pub fn step_towards(store: &Store, sequence: u64) -> Result<Step> {
    let backup = &mut store.collector.lock().backup;
    if backup.has_commit(sequence) {
        return Ok(Step::Done);
    }
    let parts = store.backup_parts(&store.set_aside(Class::Freeing, 0)?);
    let result = match store.space.is_exhausted()? {
        true => Err(Error::NoSpace),
        false if backup.is_refreshing() => backup.step(parts).map(drop),
        false => backup.begin(parts, ()).map(drop),
    };
    match result {
        Err(Error::NoSpace) => {
            backup.abandon();
            Ok(Step::Done)
        }
        result => Ok(result.map(|()| Step::Did(1))?),
    }
}
