//! Gives the database's free pages back to the disk.
//!
//! redb compacts in place only while nobody else uses it. Instead the rows are copied, in order,
//! into a new file while work goes on; then the copy catches up and takes the old file's name.

use std::sync::Arc;

use super::{Changes, Database, FILE, Key, Meta, Rows, Saved, Table};
use crate::base::progress::Progress;
use crate::disk::if_present;
use crate::store::{Error, Result};

pub(super) const COPY: &str = "meta.redb.new";

/// Less waste than this is not worth a copy.
const SLACK: u64 = 128 << 10;

impl Meta {
    /// How many changed rows have gone into the database since it was opened.
    pub fn rows_saved(&self) -> u64 {
        self.writer.lock().rows_saved
    }

    /// Whether enough has changed since [`Self::rows_saved`] gave `then` to be worth reading every
    /// row, as [`Self::shrink`] does.
    pub fn may_have_waste(&self, then: u64) -> bool {
        self.disk
            .usage(FILE)
            .is_ok_and(|usage| usage > 2 * SLACK && (self.rows_saved() - then) * 1024 > usage)
    }

    /// Shrinks the file if more than `waste_percent` of it is waste and the disk has space.
    pub fn shrink(&self, waste_percent: u64, progress: &dyn Progress) -> Result<()> {
        let needed = self.committed().saved.needed_bytes()?;
        let usage = self.disk.usage(FILE)?;
        if usage.saturating_sub(needed + SLACK) * 100 <= usage * waste_percent
            || self.disk.capacity()?.free < 2 * (needed + SLACK)
        {
            return Ok(());
        }
        progress.begin("shrinking the metadata", needed);
        let saved = {
            let mut writer = self.writer.lock();
            writer.missed = Some(Changes::default());
            self.committed().saved
        };
        let result = self
            .copy(&saved, progress)
            .and_then(|copy| self.switch_to(copy));
        self.writer.lock().missed = None;
        if_present(self.disk.remove(COPY))?;
        result
    }

    fn copy(&self, saved: &Saved, progress: &dyn Progress) -> Result<Database> {
        let file = self.disk.create(COPY)?;
        let copy = Database::open(file.clone(), self.cache / 4)?;
        let mut batch = Changes::default();
        for table in Table::ALL.map(Key::<()>::new) {
            saved.scan_raw(table.raw()..&table.end(), &mut |key, value| {
                batch.set(key.into(), Some(value.into()));
                if batch.memory() > self.cache / 2 {
                    copy.save(&std::mem::take(&mut batch))?;
                }
                progress.advance((key.len() + value.len()) as u64)?;
                Ok(true)
            })?;
        }
        copy.save(&batch)?;
        // Closing trims the file, and it opens again with the full cache.
        drop(copy);
        Database::open(file, self.cache)
    }

    fn switch_to(&self, copy: Database) -> Result<()> {
        let mut writer = self.writer.lock();
        // With too many changes to remember, this copy is given up and a later one may do better.
        let Some(missed) = writer.missed.take() else {
            return Ok(());
        };
        if !missed.is_empty() {
            copy.save(&missed)?;
        }
        let saved = Arc::new(copy.saved()?);
        // If these fail we cannot know which file a crash would leave, so neither may be written.
        writer.database = None;
        self.disk
            .rename(COPY, FILE)
            .and_then(|()| self.disk.sync_dir(""))
            .map_err(|error| {
                tracing::error!("cannot put the shrunk metadata in place: {error}");
                Error::Failed
            })?;
        let _dropped_outside_the_lock =
            std::mem::replace(&mut self.layers.write().moment.saved, saved);
        writer.database = Some(copy);
        Ok(())
    }
}
