//! The list of commands: parses a call, and runs the one that it names.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use super::commands::{
    backup, chunks, config, devices, du, estimate, extract, find, fsck, gc, gpu_trial, health,
    init, key, ls, mount, optimize, rewind, serve, snapshot, splits, stats, transfer, unmount,
};
use super::context::{Context, GlobalFlags, SERVER_PATIENCE, USUAL_PATIENCE};

/// A deduplicating file system: use it like any directory, and store each piece of data once
#[derive(Parser)]
#[command(
    name = "dedupfs",
    version,
    max_term_width = 100,
    after_help = "\
Example:
  dedupfs mount /data /mnt
  cp -a backup-*.tar /mnt
  dedupfs stats /mnt
  dedupfs unmount /mnt && dedupfs fsck --data /data

Sizes are written 4096, 64K, 64KiB or 1.5G, in powers of 1024, and durations 90, 30s, 10m or 14d."
)]
pub struct CommandLine {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    flags: GlobalFlags,
}

#[derive(clap::Subcommand)]
enum Command {
    Mount(mount::Mount),
    #[command(alias = "umount")]
    Unmount(unmount::Unmount),
    Backup(backup::Backup),
    Extract(extract::Extract),
    Ls(ls::Ls),
    Cat(extract::Cat),
    Find(find::Find),
    Init(init::Init),
    Stats(stats::Stats),
    Fsck(fsck::Fsck),
    Health(health::Health),
    Rewind(rewind::Rewind),
    Gc(gc::Gc),
    Optimize(optimize::Optimize),
    Config(config::Config),
    #[command(subcommand)]
    Key(key::Key),
    Du(du::Du),
    #[command(subcommand)]
    Snapshot(snapshot::Snapshot),
    Push(transfer::Push),
    Pull(transfer::Pull),
    Serve(serve::Serve),
    Estimate(estimate::Estimate),
    Chunks(chunks::Chunks),
    Splits(splits::Splits),
    Devices(devices::Devices),
    #[command(hide = true)]
    GpuTrial(gpu_trial::GpuTrial),
}

impl CommandLine {
    /// The flags that `mount` is given after `-o` count as if they had been typed first.
    pub(super) fn from_call(mut arguments: Vec<OsString>) -> Result<CommandLine> {
        let call = CommandLine::try_parse_from(&arguments)?;
        let Command::Mount(mount) = &call.command else {
            return Ok(call);
        };
        let flags = mount.mount_options()?.flags;
        let after_the_name = arguments
            .iter()
            .skip(1)
            .take_while(|word| *word != "mount")
            .count()
            + 2;
        arguments.splice(
            after_the_name..after_the_name,
            flags.into_iter().map(OsString::from),
        );
        Ok(CommandLine::try_parse_from(arguments)?)
    }

    /// Whether the exit codes are those of fsck(8).
    pub(super) fn is_fsck(&self) -> bool {
        matches!(self.command, Command::Fsck(_))
    }

    pub(super) fn run(self) -> Result<ExitCode> {
        let patience = match self.command {
            Command::Serve(_) => SERVER_PATIENCE,
            _ => USUAL_PATIENCE,
        };
        let context = Context::new(self.flags, patience)?;
        crate::pack::raise_open_file_limit();
        self.command.run(&context)
    }
}

impl Command {
    fn run(self, context: &Context) -> Result<ExitCode> {
        match self {
            Command::Fsck(fsck) => return fsck.run(context),
            Command::Health(health) => return health.run(context),
            Command::Du(du) => return du.run(context),
            Command::Backup(backup) => return backup.run(context),
            Command::Extract(extract) => extract.run(context),
            Command::Ls(ls) => ls.run(context),
            Command::Cat(cat) => cat.run(context),
            Command::Find(find) => find.run(context),
            Command::Mount(mount) => mount.run(context),
            Command::Unmount(unmount) => unmount.run(context),
            Command::Init(init) => init.run(context),
            Command::Stats(stats) => stats.run(context),
            Command::Rewind(rewind) => rewind.run(context),
            Command::Gc(gc) => gc.run(context),
            Command::Optimize(optimize) => optimize.run(context),
            Command::Config(config) => config.run(context),
            Command::Key(key) => key.run(context),
            Command::Push(push) => push.run(context),
            Command::Pull(pull) => pull.run(context),
            Command::Serve(serve) => serve.run(context),
            Command::Snapshot(snapshot) => snapshot.run(context),
            Command::Estimate(estimate) => estimate.run(context),
            Command::Chunks(chunks) => chunks.run(),
            Command::Splits(splits) => splits.run(),
            Command::Devices(devices) => devices.run(),
            Command::GpuTrial(trial) => trial.run(),
        }?;
        Ok(ExitCode::SUCCESS)
    }
}
