//! Opens the store that `backup`, `extract`, `ls`, `cat` and `find` are given, wherever that is.

use std::net::Shutdown;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::address::Address;
use super::bucket_cache::{self, CacheFlags};
use super::context::Context;
use super::endpoint::{self, Endpoint, Shell, Silent};
use super::error::{About, about};
use super::host::Host;
use super::memory::MemoryFlag;
use crate::base::cores;
use crate::base::memory::{self, Memory};
use crate::fs;
use crate::repository::{Local, Repository, SnapshotTree};
use crate::store::{Options, Settings};
use crate::transfer::calls::Remote;
use crate::transfer::message::Role;
use crate::volume::{Volume, unmounted};

/// A store, and how it is reached.
#[derive(clap::Args)]
pub struct Place {
    /// A store, a path in a mount, [user@]host:path or s3://BUCKET/PREFIX
    pub target: PathBuf,
    #[command(flatten)]
    pub memory: MemoryFlag,
}

/// The flags for a store that is elsewhere. They have headings of their own, and so come last.
#[derive(clap::Args)]
pub struct Afar {
    #[command(flatten)]
    shell: Shell,
    #[command(flatten)]
    pub cache: CacheFlags,
}

/// Where the work on a local store is done.
enum Way {
    Here(Host),
    InMount(std::os::unix::net::UnixStream),
}

impl Place {
    pub fn address(&self) -> Result<Address> {
        Address::of_target(&self.target)
    }

    /// The memory of a command that does not know the store's settings yet.
    pub fn memory(&self) -> Result<Memory> {
        self.memory.for_store(&Settings::default())
    }

    /// Opens the store for `role`, does the work, and closes it however that went. A store that is made
    /// here or in a bucket is encrypted if `encrypts` says so.
    pub fn with<T>(
        &self,
        context: &Context,
        afar: &Afar,
        role: Role,
        encrypts: bool,
        work: impl FnOnce(&dyn Repository) -> Result<T>,
    ) -> Result<T> {
        // Its threads allocate for each file, and would wait for each other at a shared heap.
        memory::tune_allocator(2 * cores() + 2);
        let address = self.address()?;
        let name = &address.typed;
        if let Some(bucket) = &address.bucket {
            let cache = afar.cache.clone().within(self.memory);
            let (volume, is_new) = cache.open(context, bucket, &role, encrypts)?;
            announce(is_new, name);
            let explain = |error| bucket_cache::explain(name, error);
            return here(Host::start(volume, None).map_err(explain)?, work, explain);
        }
        afar.cache.require_unused()?;
        if address.login.is_some() {
            return over_login(context, &address, &afar.shell, role, work);
        }
        let (target, is_new) = endpoint::find_or_make(context, &address.path, &role, encrypts)?;
        announce(is_new, &target.store);
        let settings = target.config().map(|config| config.settings);
        let memory = self.memory.for_store(&settings.unwrap_or_default())?;
        let writable = role.writes().is_some();
        let way = context.work_on(
            &target,
            writable,
            |client| Ok(Way::InMount(client.into_transfer()?)),
            |disk| {
                let options = Options {
                    memory,
                    ..unmounted::options(&disk, writable)
                };
                let volume = Volume::open(disk.clone(), options, 0)?;
                Ok(Way::Here(Host::start(volume, Some(disk))?))
            },
        )?;
        match way {
            Way::Here(host) => here(host, work, |error| target.failed(error)),
            Way::InMount(stream) => {
                let done = work(&Remote::open(&stream, &address.path, role, false).about(name)?);
                let _ = stream.shutdown(Shutdown::Both);
                done
            }
        }
    }

    /// Does some work on one snapshot, whose name is as it was typed.
    pub fn with_snapshot<T>(
        &self,
        context: &Context,
        afar: &Afar,
        name: &[u8],
        work: impl FnOnce(&SnapshotTree) -> Result<T>,
    ) -> Result<T> {
        self.with(context, afar, Role::Read, false, |repository| {
            work(&self.tree(repository, name)?)
        })
    }

    pub fn tree<'r>(
        &self,
        repository: &'r dyn Repository,
        name: &[u8],
    ) -> Result<SnapshotTree<'r>> {
        let opened = repository.open(name).map_err(|error| self.failed(error))?;
        Ok(SnapshotTree::new(
            repository,
            opened,
            self.memory()?.tree_cache(),
        ))
    }

    /// Words a failure of the store.
    pub fn failed(&self, why: impl std::fmt::Display) -> anyhow::Error {
        about(&self.target, why)
    }
}

/// Does the work on a store on another machine.
pub fn over_login<T>(
    context: &Context,
    address: &Address,
    shell: &Shell,
    role: Role,
    work: impl FnOnce(&dyn Repository) -> Result<T>,
) -> Result<T> {
    let end = Endpoint::start(
        context,
        address,
        &role,
        shell,
        &CacheFlags::default(),
        false,
    )?;
    let opened = Remote::open(&end.stream, &address.path, role, true);
    let done = opened.map(|remote| work(&remote));
    match (done, end.finish(context)) {
        // How ssh ended says more than that its stream did.
        (Err(opening), Err(error)) if opening.is_link() => Err(error),
        (_, Err(error)) if error.is::<Silent>() => Err(error),
        (Ok(Ok(_)), Err(error)) => Err(error),
        (done, _) => done.about(&address.typed)?,
    }
}

fn announce(is_new: bool, place: &Path) {
    if is_new {
        tracing::info!(
            "made a new store at {}",
            crate::base::text::printable(place)
        );
    }
}

/// For a store that this process has open. `explain` words a failure to close it.
fn here<T>(
    host: Host,
    work: impl FnOnce(&dyn Repository) -> Result<T>,
    explain: impl FnOnce(fs::Error) -> anyhow::Error,
) -> Result<T> {
    let done = work(&Local::new(&host.volume));
    if host.is_kept_open() {
        tracing::info!("waiting for the other commands that use the store");
    }
    let closed = host.close().map_err(explain);
    done.and_then(|done| closed.map(|()| done))
}
