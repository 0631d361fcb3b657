//! The list of commands: parses a call, and runs the one that it names.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use super::commands::{
    chunks, config, devices, du, estimate, fsck, gc, init, mount, optimize, serve, snapshot,
    splits, stats, transfer, unmount,
};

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

Sizes are written 4096, 64K, 64KiB or 1.5G, in powers of 1024."
)]
pub enum Command {
    Mount(mount::Mount),
    #[command(alias = "umount")]
    Unmount(unmount::Unmount),
    Init(init::Init),
    Stats(stats::Stats),
    Fsck(fsck::Fsck),
    Gc(gc::Gc),
    Optimize(optimize::Optimize),
    Config(config::Config),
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
}

impl Command {
    /// The flags that `mount` is given after `-o` count as if they had been typed first.
    pub(super) fn from_call(mut arguments: Vec<OsString>) -> Result<Command> {
        let command = Command::try_parse_from(&arguments)?;
        let Command::Mount(mount) = &command else {
            return Ok(command);
        };
        let flags = mount.mount_options()?.flags;
        arguments.splice(2..2, flags.into_iter().map(OsString::from));
        Ok(Command::try_parse_from(arguments)?)
    }

    pub(super) fn run(self) -> Result<ExitCode> {
        match self {
            Command::Fsck(fsck) => return fsck.run(),
            Command::Du(du) => return du.run(),
            Command::Mount(mount) => mount.run(),
            Command::Unmount(unmount) => unmount.run(),
            Command::Init(init) => init.run(),
            Command::Stats(stats) => stats.run(),
            Command::Gc(gc) => gc.run(),
            Command::Optimize(optimize) => optimize.run(),
            Command::Config(config) => config.run(),
            Command::Push(push) => push.run(),
            Command::Pull(pull) => pull.run(),
            Command::Serve(serve) => serve.run(),
            Command::Snapshot(snapshot) => snapshot.run(),
            Command::Estimate(estimate) => estimate.run(),
            Command::Chunks(chunks) => chunks.run(),
            Command::Splits(splits) => splits.run(),
            Command::Devices(devices) => devices.run(),
        }?;
        Ok(ExitCode::SUCCESS)
    }
}
