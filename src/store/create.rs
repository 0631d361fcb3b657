//! Makes a store in a directory.

use std::sync::Arc;

use super::config::{self, StoreConfig};
use super::journal::log;
use super::journal::migrate::{Checkpoint, checkpoint_row};
use crate::base::{Error, Result};
use crate::disk::{Disk, LOCK_FILE};
use crate::meta::{self, Meta, Txn};
use crate::pack::{self, LocalPacks, PackId};

/// What a directory holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirState {
    /// Nothing, or a store whose making was cut short.
    Empty,
    Store,
    OtherFiles,
}

impl DirState {
    pub fn of(disk: &dyn Disk) -> Result<DirState> {
        let names = disk.list("")?;
        let has = |name: &str| names.iter().any(|found| found == name);
        let has_copy = || has(pack::DIRECTORY) && disk.open(config::COPY).is_ok();
        let unfinished = [config::UNFINISHED, pack::DIRECTORY, meta::FILE];
        let may_go = |name: &str| {
            ["lost+found", LOCK_FILE].contains(&name)
                || (has(config::UNFINISHED) && unfinished.contains(&name))
        };
        Ok(if has(config::FILE) {
            DirState::Store
        } else if names.iter().all(|name| may_go(name))
            && LocalPacks::list_in(disk, PackId(0))?.is_empty()
        {
            DirState::Empty
        } else if has_copy() || config::has_contents(disk)? {
            DirState::Store
        } else {
            DirState::OtherFiles
        })
    }

    /// Removes the files of a store that was just made and never used.
    pub fn restore(disk: &dyn Disk) {
        for name in log::FILES {
            let _ = disk.remove(name);
        }
        let _ = disk.rename(config::FILE, config::UNFINISHED);
        for name in [meta::FILE, config::COPY, config::UNFINISHED] {
            let _ = disk.remove(name);
        }
    }
}

/// Makes a store with the rows that `fill` writes. It becomes one in the very last step, and gains
/// its log when it is first opened for writing.
pub fn create<E: From<Error>>(
    disk: &Arc<dyn Disk>,
    config: &StoreConfig,
    mut fill: impl FnMut(&mut Txn) -> Result<(), E>,
) -> Result<(), E> {
    let meta = lay_out(disk, config)?;
    meta.write(|txn| {
        let position = PackId(1).start();
        txn.put(
            &checkpoint_row(),
            &Checkpoint {
                sequence: 0,
                position,
                backup_is_current: false,
            },
        );
        fill(txn)
    })?;
    meta.save_all()?;
    drop(meta);
    disk.rename(config::UNFINISHED, config::FILE)
        .map_err(Error::from)?;
    Ok(disk.sync_dir("").map_err(Error::from)?)
}

fn lay_out(disk: &Arc<dyn Disk>, config: &StoreConfig) -> Result<Meta> {
    match DirState::of(&**disk)? {
        DirState::Empty => {}
        DirState::Store => return Err(Error::Exists),
        DirState::OtherFiles => return Err(Error::NotEmpty),
    }
    config.write(&**disk, config::UNFINISHED)?;
    disk.create_dir(pack::DIRECTORY)?;
    config.write(&**disk, config::COPY)?;
    let meta = Meta::create(disk.clone(), meta::FILE, 1 << 20)?;
    disk.sync_dir("")?;
    Ok(meta)
}
