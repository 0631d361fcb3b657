//! `dedupfs mount`: checks the call, opens the store, and serves it until it is unmounted.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, thread};

use anyhow::Result;
use clap::Parser;
use nix::sys::signal::{SigSet, Signal};

use super::init::NewStore;
use crate::base::memory::{self, Memory};
use crate::base::text::{self, printable};
use crate::chunk::Device;
use crate::cli::bucket::BucketFlags;
use crate::cli::daemon::{self, Starter};
use crate::cli::mount_options::MountOptions;
use crate::cli::output::{about, unusable};
use crate::cli::peers::PeerFlags;
use crate::cli::settings::SettingsFlags;
use crate::cli::target::{self, Target};
use crate::cli::{Command, WrongCall};
use crate::control::{self, mounts};
use crate::disk::LocalDisk;
use crate::fs::{Background, Fs, KernelCache};
use crate::index::IndexKind;
use crate::s3::{Access, Bucket};
use crate::store::{DirState, Options, Settings, Store, StoreConfig};
use crate::{fuse, ingest};

/// Mount a store, making it first if its directory is missing or empty
#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "\
Examples:
  dedupfs mount /data /mnt
  dedupfs mount /data /mnt -o allow_other,memory=1G
  dedupfs mount /cache /mnt --remote s3://backups/host --cache-size 20G

In /etc/fstab:
  /data  /mnt  fuse.dedupfs  allow_other,nofail  0 0"
)]
pub struct Mount {
    /// The directory that holds the data
    store: PathBuf,
    /// The directory where the files appear
    mountpoint: PathBuf,
    /// Stay in the foreground, and log to standard error instead of syslog
    #[arg(short, long)]
    foreground: bool,
    /// Change nothing in the store
    #[arg(short, long)]
    read_only: bool,
    /// ro, allow_other, allow_root, noatime, noexec, suid, dev, sync, or any flag here as NAME=VALUE
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    /// The most memory to use, but for a bucket's transfers and the backref index [default: a 64th
    /// of the machine's, and at least 256M if it can]
    #[arg(long, value_name = "SIZE", value_parser = text::parse_size)]
    memory: Option<u64>,
    /// What cuts the chunks
    #[arg(long, ignore_case = true, default_value_t)]
    device: Device,
    /// How duplicates are found
    #[arg(long, ignore_case = true, default_value_t)]
    index: IndexKind,
    /// Replace the bucket's writer at once, even if it is alive. What it has not published is left out
    #[arg(long, conflicts_with = "read_only")]
    take_over: bool,
    #[command(flatten)]
    settings: SettingsFlags,
    #[command(flatten)]
    bucket: BucketFlags,
    #[command(flatten)]
    peers: PeerFlags,
}

impl Mount {
    fn mount_options(&self) -> Result<MountOptions> {
        Ok(MountOptions::parse(&self.options.join(",")).map_err(WrongCall)?)
    }

    /// Parses the call again, with the flags that were given as options.
    pub fn with_flags_from_options(self, mut arguments: Vec<OsString>) -> Result<Mount> {
        arguments.splice(
            2..2,
            self.mount_options()?.flags.into_iter().map(OsString::from),
        );
        match Command::try_parse_from(arguments)? {
            Command::Mount(mount) => Ok(mount),
            _ => Ok(self),
        }
    }

    pub fn run(self) -> Result<()> {
        let options = self.mount_options()?;
        let (store, mountpoint) = (
            target::resolve(&self.store)?,
            target::resolve(&self.mountpoint)?,
        );
        let target = Target { store, mount: None };
        let found = LocalDisk::peek(&target.store)
            .ok()
            .and_then(|disk| StoreConfig::read(&disk).ok());
        let has_bucket = found.is_some_and(|config| config.has_bucket);
        let has_bucket = self.bucket.address(has_bucket)?.is_some() || has_bucket;
        let settings = match found {
            Some(config) => self
                .settings
                .agree_with(&target.store, config.settings)
                .map(|()| config.settings)?,
            None => self.settings.settings()?,
        };
        self.memory(&settings)?;
        check_mountpoint(&target.store, &mountpoint)?;
        check_fuse()?;
        let sharing = self.peers.prepare(has_bucket)?;
        daemon::run(!self.foreground, |starter| {
            // Blocked before any thread starts, so that only the one that waits for them gets them.
            let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
            signals.thread_block()?;
            std::env::set_current_dir("/")?;
            memory::tune_allocator();
            let writable = !self.read_only && !options.read_only;
            let (disk, new) = match writable || has_bucket {
                true => self.lock_or_make(&target, settings, writable)?,
                false => (target.lock(false)?, None),
            };
            // A store that came from a bucket has brought its own settings.
            let config = StoreConfig::read(&*disk).map_err(|error| target.failed(error))?;
            let memory = self.memory(&config.settings)?;
            let access = match (writable, self.take_over) {
                (false, _) => Access::Read,
                (true, false) => Access::Write,
                (true, true) => Access::TakeOver,
            };
            let attached =
                Bucket::attach(disk.clone(), access).map_err(|error| target.failed(error))?;
            if let Some((sharing, bucket)) = sharing.zip(attached.clone().bucket()) {
                sharing.start(&bucket, &config.salt)?;
            }
            let (index, device, spill) = (self.index, self.device, disk.path(""));
            let store = Store::open(
                attached,
                Options {
                    index,
                    device,
                    spill,
                    ..Options::new(writable, memory)
                },
            );
            let fs = Fs::new(
                store.map_err(|error| target.failed(error))?,
                base::cores(),
            );
            let fs = fs.map_err(|error| target.failed(error))?;
            let mounted = fuse::Session::mount(
                fs.clone(),
                &target.store,
                &mountpoint,
                &options.kernel,
                options.acl,
            );
            let mounted = mounted.map_err(|error| mount_failed(&mountpoint, &error))?;
            if let Some(new) = new {
                new.keep();
            }
            Running {
                fs,
                disk,
                target: &target,
                mountpoint: &mountpoint,
            }
            .serve(mounted, signals, starter)
        })
    }

    fn memory(&self, settings: &Settings) -> Result<Memory> {
        let largest = target::largest_chunk(settings);
        let least = Memory::least(largest) as u64;
        match self.memory {
            None => Ok(Memory::default_for(largest)),
            Some(bytes) if bytes >= least => Ok(Memory::new(bytes.min(1 << 46) as usize)),
            Some(bytes) => {
                let [bytes, least] = [bytes, least].map(text::exact_size);
                Err(WrongCall(format!(
                    "--memory {bytes} is too little for this store; give it at least {least}"
                ))
                .into())
            }
        }
    }

    fn lock_or_make(
        &self,
        target: &Target,
        settings: Settings,
        writable: bool,
    ) -> Result<(Arc<LocalDisk>, Option<NewStore>)> {
        let mut new = NewStore::make_directory(&target.store)?;
        let disk = target.lock(true)?;
        if DirState::of(&*disk).map_err(|error| target.failed(error))? == DirState::Store {
            self.bucket.update(&target.store, &*disk)?;
            return Ok((disk, Some(new)));
        }
        new.require_vacant(&disk)?;
        let remote = self.bucket.remote(&target.store, &*disk)?;
        let mut config = new.config(settings, remote.is_some())?;
        if let Some(remote) = &remote {
            config = remote
                .find_or_make(writable.then_some(config))
                .map_err(|error| target.failed(error))?;
            self.settings.agree_with(&target.store, config.settings)?;
        }
        new.format(&disk, &config, remote)?;
        Ok((disk, Some(new)))
    }
}

/// Also clears away what a killed mount has left there.
fn check_mountpoint(store: &Path, mountpoint: &Path) -> Result<()> {
    if mountpoint.starts_with(store) {
        return Err(about(
            mountpoint,
            format_args!(
                "it is inside the store {}; choose a mount point outside it",
                printable(store)
            ),
        ));
    }
    if store.starts_with(mountpoint) {
        return Err(about(
            store,
            format_args!(
                "it is inside the mount point {}; choose a store outside it",
                printable(mountpoint)
            ),
        ));
    }
    while let Some(mount) = mounts::at(mountpoint)? {
        if !mount.is_stale() {
            return Err(about(
                &mount.store,
                format_args!(
                    "it is already mounted at {}; unmount it first",
                    printable(mountpoint)
                ),
            ));
        }
        fuse::unmount(mountpoint, true).map_err(|error| unusable(mountpoint, &error))?;
    }
    match mountpoint.metadata() {
        Ok(found) if found.is_dir() => Ok(()),
        Ok(_) => Err(about(
            mountpoint,
            "the mount point is not a directory; choose one that is",
        )),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(about(
            mountpoint,
            "the mount point does not exist; make it with mkdir",
        )),
        Err(error) => Err(unusable(mountpoint, &error)),
    }
}

fn check_fuse() -> Result<()> {
    let device = Path::new("/dev/fuse");
    fs::OpenOptions::new()
        .read(true)
        .write(true)
        .open(device)
        .map(drop)
        .map_err(|error| {
            let advice = "run `modprobe fuse`, or give this user or container access to it";
            about(device, format_args!("{}; {advice}", text::cause(&error)))
        })
}

fn mount_failed(mountpoint: &Path, error: &std::io::Error) -> anyhow::Error {
    let cause = text::cause(error).replace('\n', " ");
    about(mountpoint, match error.kind() {
        std::io::ErrorKind::NotFound => "only root can mount without fusermount3, which is missing; install the package fuse3".into(),
        _ => format!("cannot mount here ({cause}); check that you own the mount point and may use the options"),
    })
}

struct Running<'a> {
    fs: Arc<Fs>,
    disk: Arc<LocalDisk>,
    target: &'a Target,
    mountpoint: &'a Path,
}

impl Running<'_> {
    fn serve(
        self,
        (session, server): (fuse::Session, Arc<fuse::Server>),
        signals: SigSet,
        starter: &mut Starter,
    ) -> Result<()> {
        let mount = mounts::at(self.mountpoint)?
            .ok_or_else(|| about(self.mountpoint, "the mount vanished; try again"))?;
        let control = control::Server::start(self.fs.clone(), self.disk.clone(), &mount);
        let control = control.map_err(|error| unusable(&self.target.store, &error))?;
        let background = Background::start(&self.fs)?;
        let (signalled, ended) = crossbeam::channel::bounded(2);
        let unmounted = signalled.clone();
        thread::Builder::new()
            .name("signals".into())
            .spawn(move || signalled.send(signals.wait().is_ok()))?;
        thread::Builder::new()
            .name("session".into())
            .spawn(move || {
                session.run().unwrap_or_else(|error| {
                    tracing::error!("the kernel's connection failed: {error}")
                });
                unmounted.send(false)
            })?;
        // Once this is answered the kernel has set its own read-ahead, and ours will stay.
        let _ = nix::sys::statvfs::statvfs(self.mountpoint);
        fuse::raise_read_ahead(&mount);
        starter.ready()?;
        tracing::info!(
            "{} is mounted at {}",
            printable(&self.target.store),
            printable(self.mountpoint)
        );

        if ended.recv() == Ok(true) {
            if mounts::at(self.mountpoint).is_ok_and(|now| now == Some(mount)) {
                fuse::unmount(self.mountpoint, true)
                    .unwrap_or_else(|error| tracing::warn!("cannot unmount: {error}"));
            }
            server.page_cache.write_back();
        }
        server.stop();
        control.begin_closing();
        drop(background);
        let closed = self.fs.close();
        control.end(closed.as_ref().err().map(ToString::to_string));
        closed.map_err(|error| self.target.failed(error))
    }
}
