//! The command line: a file for each command, with arguments in and text or JSON out.

mod address;
mod bar;
mod bucket;
mod bucket_cache;
mod bucket_target;
mod command;
mod commands;
mod common;
mod context;
mod daemon;
mod endpoint;
mod error;
mod helper;
mod host;
mod log;
mod memory;
pub mod mount_options;
mod new_store;
mod output;
mod passwords;
mod paths;
mod peers;
mod prometheus;
mod reach;
mod repository;
mod settings;
mod snapshots;
mod target;
mod upkeep;
mod whereabouts;

use std::process::ExitCode;

pub use command::CommandLine;
use commands::fsck;
use error::WrongCall;
use helper::Call;

pub fn main() -> ExitCode {
    let arguments = match helper::translate(std::env::args_os().collect()) {
        Call::Ours(arguments) => arguments,
        Call::Nothing => return ExitCode::SUCCESS,
        Call::PlainUmount(arguments) => return ExitCode::from(report(&helper::umount(&arguments))),
    };
    let mut is_fsck = arguments.get(1).is_some_and(|command| command == "fsck");
    let call = CommandLine::from_call(arguments);
    is_fsck |= call.as_ref().is_ok_and(CommandLine::is_fsck);
    match call.and_then(CommandLine::run) {
        Ok(code) => code,
        Err(error) => match report(&error) {
            1.. if is_fsck => ExitCode::from(fsck::COULD_NOT_RUN),
            code => ExitCode::from(code),
        },
    }
}

/// Prints an error, or the help that the parser returns as one, and gives its exit code.
fn report(error: &anyhow::Error) -> u8 {
    if let Some(error) = error.downcast_ref::<clap::Error>() {
        let _ = error.print();
        return error.exit_code() as u8;
    }
    output::complain(error);
    if error.is::<WrongCall>() { 2 } else { 1 }
}
