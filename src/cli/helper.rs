//! Turns a call from mount(8) or fsck(8) into one of our commands.

use std::ffi::OsString;
use std::path::Path;

use clap::CommandFactory;

use super::Command;

/// `None` if nothing is to be done, as after `mount --fake`.
pub fn with_command(mut arguments: Vec<OsString>) -> Option<Vec<OsString>> {
    let program = arguments
        .first()
        .and_then(|path| Path::new(path).file_name()?.to_str());
    let inserted: &[&str] = match program.and_then(|name| name.split_once('.')) {
        Some(("fsck", _)) => &["fsck"],
        Some(("mount", _)) if arguments.iter().any(|word| word == "-f") => return None,
        Some(("mount", _)) => {
            // No mtab, sloppy and verbose: these are mount(8)'s own business.
            arguments.retain(|word| !["-n", "-s", "-v"].iter().any(|flag| word == flag));
            // As for any file system, root gets these unless the options say otherwise.
            if nix::unistd::geteuid().is_root() {
                &["mount", "-osuid,dev"]
            } else {
                &["mount"]
            }
        }
        _ if is_from_mount_fuse(&arguments) => &["mount"],
        _ => return Some(arguments),
    };
    arguments.splice(1..1, inserted.iter().map(OsString::from));
    Some(arguments)
}

/// Where we have no helper of our own, mount.fuse3 calls `dedupfs SOURCE MOUNTPOINT -o OPTIONS`.
fn is_from_mount_fuse(arguments: &[OsString]) -> bool {
    let [_, source, _, rest @ ..] = arguments else {
        return false;
    };
    let is_command = source == "help" || Command::command().find_subcommand(source).is_some();
    let bytes = source.as_encoded_bytes();
    let is_path = bytes.contains(&b'/') && !bytes.starts_with(b"-");
    !is_command && (is_path || rest.iter().any(|word| word == "-o"))
}
