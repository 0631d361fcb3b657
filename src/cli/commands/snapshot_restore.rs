//! `dedupfs snapshot restore`.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Result;

use crate::base::text::printable_bytes;
use crate::cli::common::Common;
use crate::cli::context::Context;
use crate::cli::snapshots::{Name, name_parser};
use crate::control::request;
use crate::fs::snapshot::RestoreRequest;

/// Make the live tree, or a part of it, that of a snapshot, after keeping it as a snapshot too
///
/// If TARGET is a path in a mount, only that path is restored. A snapshot of some paths, as a backup
/// is, restores only those.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedupfs snapshot restore /mnt monday
  dedupfs snapshot restore /mnt/home/ann monday
  dedupfs snapshot restore /mnt monday --path home/ann --path etc/fstab")]
pub struct Restore {
    #[command(flatten)]
    common: Common,
    /// The snapshot to go back to. It stays
    #[arg(value_parser = name_parser())]
    name: Name,
    /// Restore only this file or directory, given from the mount's root. It may be repeated
    #[arg(long = "path", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Go ahead although a file to replace is open for writing. Its writes then fail
    #[arg(long)]
    force: bool,
}

impl Restore {
    pub fn run(self, context: &Context) -> Result<()> {
        let target = self.common.find()?;
        let bytes_of = |path: PathBuf| path.into_os_string().into_vec();
        let request = RestoreRequest {
            name: self.name.resolve(context, &target)?,
            within: bytes_of(target.path_in_tree(&self.common.target)?),
            paths: self.paths.into_iter().map(bytes_of).collect(),
            force: self.force,
        };
        let restored = printable_bytes(&request.name);
        let what = match request.paths.len() {
            0 if request.within.is_empty() => restored.clone(),
            0 => format!("{} from {restored}", printable_bytes(&request.within)),
            1 => format!("1 path from {restored}"),
            count => format!("{count} paths from {restored}"),
        };
        let kept = printable_bytes(&context.ask(&target, request::Restore { request })?.name);
        let text = format!("restored {what}; the state before is snapshot {kept}\n");
        let json = serde_json::json!({ "restored": restored, "kept": kept });
        self.common.print(json, context.unless_quiet(text))
    }
}
