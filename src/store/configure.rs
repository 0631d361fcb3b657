//! Changes the settings of an open store.

use super::change::Setting;
use super::config::StoreConfig;
use super::parts::Store;
use super::quota;
use crate::base::{Result, ignore_no_space};
use crate::pack;

impl Store {
    /// Applies the changes, and returns the settings as they then are.
    pub fn configure(&self, changes: &[Setting]) -> Result<StoreConfig> {
        if changes.is_empty() {
            return Ok(self.config());
        }
        self.check_writable()?;
        let disk = &self.backend.disk;
        let old_limit = self.config().upkeep.max_size;
        // The rows then describe all packs.
        ignore_no_space(self.commit())?;
        let new_limit = changes.iter().rev().find_map(Setting::max_size);
        let lowered = new_limit
            .flatten()
            .filter(|&new| old_limit.is_none_or(|old| new < old));
        if new_limit.is_some() && lowered.is_none() {
            // The settings of a store that is over its limit could not be written.
            self.space.set_limit(None)?;
        }
        let config = self.config.try_update(|config| {
            changes.iter().try_for_each(|change| change.apply(config))?;
            lowered.map_or(Ok(()), |limit| {
                quota::require_room(&**disk, &self.rows(), limit)
            })
        });
        if new_limit.is_some() {
            let limit = self.config().upkeep.max_size;
            quota::apply(&**disk, &self.rows(), &self.space, limit)?;
        }
        let config = config?;
        // The copy must not fall back either.
        disk.sync_dir(pack::DIRECTORY)?;
        self.backend.replication.set_config(&config)?;
        self.roster.alarm.ring();
        Ok(config)
    }
}
