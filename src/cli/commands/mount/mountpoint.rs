//! Checks that a store can be mounted where it is asked to be.

use std::fs::OpenOptions;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::Result;

use crate::base::text::{self, printable};
use crate::cli::error::{about, unusable};
use crate::control::mounts;
use crate::volume::directory;
use crate::{fuse, pack, s3};

/// Refuses a mount point that will not do, and clears away what a killed mount has left there.
pub fn prepare(store: &Path, mountpoint: &Path) -> Result<()> {
    if mountpoint.starts_with(store) {
        let store = printable(store);
        let why = format!("it is inside the store {store}; choose a mount point outside it");
        return Err(about(mountpoint, why));
    }
    let shown = printable(mountpoint);
    if store.starts_with(mountpoint) {
        let why = format!("it is inside the mount point {shown}; choose a store outside it");
        return Err(about(store, why));
    }
    while let Some(mount) = mounts::at(mountpoint)? {
        if !mount.is_stale() {
            let why = format!("it is already mounted at {shown}; unmount it first");
            return Err(about(&mount.store, why));
        }
        fuse::unmount(mountpoint, true).map_err(|error| unusable(mountpoint, &error))?;
    }
    let why = match mountpoint.metadata() {
        Ok(found) if found.is_dir() => return refuse_to_hide_a_store(mountpoint),
        Ok(_) => "the mount point is not a directory; choose one that is",
        Err(error) if error.kind() == ErrorKind::NotFound => {
            "the mount point does not exist; make it with mkdir"
        }
        Err(error) => return Err(unusable(mountpoint, &error)),
    };
    Err(about(mountpoint, why))
}

fn refuse_to_hide_a_store(mountpoint: &Path) -> Result<()> {
    let Some(store) = directory::enclosing_store(mountpoint) else {
        return Ok(());
    };
    let is_its_data = |name: &&str| mountpoint == store.join(name);
    let why = if store == mountpoint {
        "it is a store, which a mount would hide; name the store first and the mount point second"
    } else if [pack::DIRECTORY, s3::CACHE_DIRECTORY]
        .iter()
        .any(is_its_data)
    {
        "it holds a store's data, which a mount would hide; choose another mount point"
    } else {
        return Ok(());
    };
    Err(about(mountpoint, why))
}

pub fn require_fuse() -> Result<()> {
    let device = Path::new("/dev/fuse");
    let Err(error) = OpenOptions::new().read(true).write(true).open(device) else {
        return Ok(());
    };
    let advice = "run `modprobe fuse`, or give this user or container access to it";
    Err(about(device, format!("{}; {advice}", text::cause(&error))))
}

/// The error for a mount that the kernel or fusermount3 has refused.
pub fn refused(mountpoint: &Path, error: &io::Error) -> anyhow::Error {
    if error.kind() == ErrorKind::NotFound {
        let why =
            "only root can mount without fusermount3, which is missing; install the package fuse3";
        return about(mountpoint, why);
    }
    let cause = text::cause(error).replace('\n', " ");
    let advice = "check that you own the mount point and may use the options";
    about(mountpoint, format!("cannot mount here ({cause}); {advice}"))
}
