//! `dedupfs mount`: checks the call, opens the store, and serves it until it is unmounted.

mod mountpoint;
mod serve;
mod store;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::{Arg, Args};

use super::gpu_trial;
use crate::base::memory;
use crate::base::{cores, ignore_no_space};
use crate::chunk::Device;
use crate::cli::bucket::BucketFlags;
use crate::cli::context::{Context, GlobalFlags};
use crate::cli::daemon::{self, Starter};
use crate::cli::error::{About, wrong_call};
use crate::cli::memory::MemoryFlag;
use crate::cli::mount_options::MountOptions;
use crate::cli::new_store::StoreFlags;
use crate::cli::paths;
use crate::cli::peers::{PeerFlags, Sharing};
use crate::cli::target::Target;
use crate::fuse;
use crate::index::IndexKind;
use crate::store::{Options, Setting, StoreConfig};
use crate::volume::{Access, Volume};
use serve::Running;
use store::{Locked, Wanted};

/// How long data is left alone before an idle mount optimizes it.
const OPTIMIZE_AFTER: Duration = Duration::from_secs(60);
/// The longest that a bucket may hold up `sync` and `umount`, whatever its timeout.
const LONGEST_BUCKET_WAIT: Duration = Duration::from_secs(30);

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
  /data  /mnt  fuse.dedupfs  must-exist,allow_other,nofail  0 0"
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
    /// Fail where a new store would be made
    #[arg(long)]
    must_exist: bool,
    /// Let other users in, as -o allow_other does
    #[arg(long, alias = "allow_other")]
    allow_other: bool,
    /// Let other users into .snapshots too, where files have the permissions that they had then
    #[arg(long)]
    share_snapshots: bool,
    /// ro, allow_other, allow_root, noatime, noexec, suid, dev, sync, or any flag here as NAME=VALUE
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<String>,
    #[command(flatten)]
    memory: MemoryFlag,
    /// What cuts and fingerprints the chunks
    #[arg(long, ignore_case = true, default_value_t)]
    device: Device,
    /// How duplicates are found
    #[arg(long, ignore_case = true, default_value_t)]
    index: IndexKind,
    /// Whether the mount stores cold data smaller by itself
    #[arg(long, ignore_case = true, value_name = "WHEN", default_value = "idle")]
    optimize: Optimizing,
    /// Replace the bucket's writer at once, even if it is alive. What it has not published is left out
    #[arg(long, conflicts_with = "read_only")]
    take_over: bool,
    #[command(flatten)]
    flags: StoreFlags,
    #[command(flatten)]
    bucket: BucketFlags,
    #[command(flatten)]
    peers: PeerFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Optimizing {
    Idle,
    Off,
}

impl Mount {
    pub fn mount_options(&self) -> Result<MountOptions> {
        let first = if self.allow_other { "allow_other," } else { "" };
        let list = format!("{first}{}", self.options.join(","));
        let command = GlobalFlags::augment_args(Mount::augment_args(clap::Command::new("mount")));
        let flags: Vec<_> = command.get_arguments().filter_map(Arg::get_long).collect();
        MountOptions::parse(&list, &flags).map_err(wrong_call)
    }

    /// All that can be checked without the store's lock is, before the process goes to the background.
    pub fn run(self, context: &Context) -> Result<()> {
        paths::refuse_address(&self.store)?;
        let target = Target::directory(&self.store)?;
        let mountpoint = paths::resolve(&self.mountpoint)?;
        let found = target.config();
        let had_bucket = found.as_ref().is_some_and(|config| config.has_bucket);
        let has_bucket = self.bucket.address(had_bucket)?.is_some() || had_bucket;
        let settings = match found {
            Some(config) => {
                self.flags.agree_with(&target.store, &config)?;
                config.settings
            }
            None => self.flags.settings.settings()?,
        };
        self.memory.for_store(&settings)?;
        mountpoint::prepare(&target.store, &mountpoint)?;
        mountpoint::require_fuse()?;
        let sharing = self.peers.prepare(has_bucket)?;
        let wanted = Wanted {
            context,
            target: &target,
            flags: &self.flags,
            bucket_flags: &self.bucket,
            has_bucket,
            writable: !self.read_only && !self.mount_options()?.read_only,
            must_exist: self.must_exist,
        };
        daemon::run(!self.foreground, |starter| {
            self.serve(&wanted, &mountpoint, sharing, starter)
        })
    }

    /// The life of the mount's own process.
    fn serve(
        &self,
        wanted: &Wanted,
        mountpoint: &Path,
        sharing: Option<Sharing>,
        starter: &mut Starter,
    ) -> Result<()> {
        // Threads inherit these, so they come before the first.
        let signals = serve::block_signals()?;
        daemon::become_io_flusher();
        memory::tune_allocator(cores() / 4 + 1);

        let target = wanted.target;
        let (locked, volume) = serve::unprotected(signals, || {
            let locked = wanted.lock_or_make();
            wanted.context.passwords.forget();
            let mut locked = locked?;
            let volume = self.open(wanted, &mut locked, sharing)?;
            Ok((locked, volume))
        })?;
        // Only now, since variables such as AWS_CA_BUNDLE may name files by relative paths.
        std::env::set_current_dir("/")?;

        let MountOptions { kernel, acl, .. } = self.mount_options()?;
        let patience = (volume.bucket()).map(|bucket| bucket.timeout().min(LONGEST_BUCKET_WAIT));
        let fs = volume.fs().clone();
        let (session, server) =
            fuse::Session::mount(fs, &target.store, mountpoint, &kernel, acl, patience)
                .map_err(|error| mountpoint::refused(mountpoint, &error))?;
        let running = Running {
            volume,
            disk: locked.keep(),
            server,
            target,
            mountpoint,
            log: &wanted.context.log,
        };
        running.serve(session, signals, starter)
    }

    fn open(
        &self,
        wanted: &Wanted,
        locked: &mut Locked,
        sharing: Option<Sharing>,
    ) -> Result<Arc<Volume>> {
        let store = &wanted.target.store;
        // A store that came from a bucket has brought its own settings.
        let config = StoreConfig::read(&*locked.disk).about(store)?;
        let options = Options {
            index: self.index,
            device: gpu_trial::settle(self.device, &config.settings, self.index),
            optimize_after: (self.optimize == Optimizing::Idle).then_some(OPTIMIZE_AFTER),
            shares_snapshots: self.share_snapshots,
            ..Options::new(wanted.writable, self.memory.for_store(&config.settings)?)
        };
        let access = match (wanted.writable, self.take_over) {
            (false, _) => Access::Read,
            (true, false) => Access::Write,
            (true, true) => Access::TakeOver,
        };
        let attached = locked.attach(access).about(store)?;
        if let Some((sharing, bucket)) = sharing.zip(attached.bucket.as_ref()) {
            sharing.start(bucket, &config.salt).about(store)?;
        }
        let volume = Volume::on(attached, options, cores()).about(store)?;
        if wanted.writable && self.flags.declines_parity(&config) {
            let recorded = volume.store().configure(&[Setting::Parity(0)]);
            ignore_no_space(recorded.map(drop)).about(store)?;
        }
        Ok(Arc::new(volume))
    }
}
