//! Replaces many rows at once under running readers, with little memory. It is for a database that
//! mirrors another and takes no transactions of its own.

use std::sync::Arc;

use super::{Changes, Meta, ReadView};
use crate::store::{Error, Result};

impl Meta {
    /// Writes to the database, and leaves readers with the rows that they have.
    pub(crate) fn stage(&self, changes: &Changes) -> Result<()> {
        self.writer
            .lock()
            .database
            .as_ref()
            .ok_or(Error::Failed)?
            .save(changes)
    }

    /// The rows with all that has been staged.
    pub(crate) fn staged(&self) -> Result<ReadView> {
        let saved = self
            .writer
            .lock()
            .database
            .as_ref()
            .ok_or(Error::Failed)?
            .saved()?;
        Ok(ReadView {
            sealed: Arc::default(),
            saved: Arc::new(saved),
        })
    }

    pub(crate) fn show_staged(&self) -> Result<()> {
        let moment = self.staged()?;
        let _dropped_outside_the_lock = std::mem::replace(&mut self.layers.write().moment, moment);
        Ok(())
    }
}
