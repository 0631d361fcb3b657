//! Turns a call from mount(8), umount(8) or fsck(8) into one of our commands.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process;

use clap::CommandFactory;

use super::command::CommandLine;
use super::error::unusable;

/// What the program has been asked to do.
pub enum Call {
    /// The arguments of one of our commands, after the program's name.
    Ours(Vec<OsString>),
    /// As after `mount --fake`.
    Nothing,
    /// The arguments of an unmount that must not wait, such as a lazy or a forced one.
    PlainUmount(Vec<OsString>),
}

/// No mtab, sloppy and verbose: these are the business of mount(8) and umount(8).
const IGNORED: [&str; 3] = ["-n", "-s", "-v"];

/// The name that the program was started under says who is calling.
pub fn translate(mut arguments: Vec<OsString>) -> Call {
    let program = arguments
        .first()
        .and_then(|path| Path::new(path).file_name()?.to_str());
    let inserted: &[&str] = match program.and_then(|name| name.split_once('.')) {
        Some(("fsck", _)) => &["fsck"],
        Some(("mount", _)) if arguments.iter().any(|word| word == "-f") => return Call::Nothing,
        Some(("mount", _)) => {
            arguments.retain(|word| !IGNORED.iter().any(|flag| word == flag));
            // As for any file system, root gets this unless the options say otherwise. It does not
            // get `dev`, since the kernel would open the devices in snapshots without asking us.
            if nix::unistd::geteuid().is_root() {
                &["mount", "-osuid"]
            } else {
                &["mount"]
            }
        }
        Some(("umount", _)) => {
            arguments.retain(|word| !IGNORED.iter().any(|flag| word == flag));
            if let Some(at) = arguments.iter().position(|word| word == "-t") {
                arguments.drain(at..arguments.len().min(at + 2));
            }
            let is_flag = |word: &OsString| word.as_encoded_bytes().starts_with(b"-");
            if arguments[1..].iter().any(is_flag) {
                return Call::PlainUmount(arguments.split_off(1));
            }
            &["unmount"]
        }
        _ if is_from_mount_fuse(&arguments) => {
            if let Some(options) = arguments.last_mut() {
                drop_added_dev(options);
            }
            &["mount"]
        }
        _ => return Call::Ours(arguments),
    };
    arguments.splice(1..1, inserted.iter().map(OsString::from));
    Call::Ours(arguments)
}

/// Becomes umount(8), told to call no helper. Returns only if that fails.
pub fn umount(arguments: &[OsString]) -> anyhow::Error {
    let error = process::Command::new("umount")
        .args(["--internal-only", "--no-canonicalize"])
        .args(arguments)
        .exec();
    unusable(Path::new("umount"), &error)
}

/// Where we have no helper of our own, mount.fuse3 calls `dedupfs SOURCE MOUNTPOINT -o OPTIONS`.
fn is_from_mount_fuse(arguments: &[OsString]) -> bool {
    let [_, source, _, rest @ ..] = arguments else {
        return false;
    };
    let is_command = source == "help" || CommandLine::command().find_subcommand(source).is_some();
    let bytes = source.as_encoded_bytes();
    let is_path = bytes.contains(&b'/');
    !is_command && !bytes.starts_with(b"-") && (is_path || rest.iter().any(|word| word == "-o"))
}

/// mount.fuse3 ends the options with `dev` and `suid`, unless they have `nodev` and `nosuid`.
fn drop_added_dev(options: &mut OsString) {
    let bytes = options.as_bytes();
    for (added, kept) in [(&b",dev,suid"[..], &b",suid"[..]), (b",dev", b"")] {
        if let Some(typed) = bytes.strip_suffix(added) {
            *options = OsString::from_vec([typed, kept].concat());
            return;
        }
    }
}
