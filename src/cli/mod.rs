//! The command line: a file for each command, with arguments in and text or JSON out.

mod address;
mod bucket;
mod commands;
mod daemon;
mod data_pass;
mod endpoint;
mod helper;
mod log;
pub mod mount_options;
mod output;
mod peers;
mod prometheus;
mod relay;
mod settings;
mod target;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

use commands::{
    chunks, devices, du, estimate, fsck, gc, init, mount, serve, snapshot, splits, stats, transfer,
    unmount,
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

/// A call that is wrong in a way that the parser cannot see. It exits with 2 all the same.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongCall(String);

pub fn main() -> ExitCode {
    let Some(arguments) = helper::with_command(std::env::args_os().collect()) else {
        return ExitCode::SUCCESS;
    };
    let is_fsck = arguments.get(1).is_some_and(|command| command == "fsck");
    log::start();
    let result = match Command::try_parse_from(&arguments) {
        Ok(command) => run(command, arguments),
        Err(error) => Err(error.into()),
    };
    result.unwrap_or_else(|error| {
        let code = match error.downcast_ref::<clap::Error>() {
            Some(error) => error
                .print()
                .map_or(error.exit_code(), |()| error.exit_code()) as u8,
            None => {
                output::complain(&error);
                if error.is::<WrongCall>() { 2 } else { 1 }
            }
        };
        ExitCode::from(if is_fsck && code != 0 {
            fsck::COULD_NOT_RUN
        } else {
            code
        })
    })
}

fn run(command: Command, arguments: Vec<OsString>) -> anyhow::Result<ExitCode> {
    match command {
        Command::Fsck(fsck) => return fsck.run(),
        Command::Du(du) => return du.run(),
        Command::Mount(mount) => mount.with_flags_from_options(arguments)?.run(),
        Command::Unmount(unmount) => unmount.run(),
        Command::Init(init) => init.run(),
        Command::Stats(stats) => stats.run(),
        Command::Gc(gc) => gc.run(),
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
