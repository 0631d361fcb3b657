//! `dedupfs fsck`.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use crate::base::text;
use crate::cli::bucket_cache::CacheFlags;
use crate::cli::context::Context;
use crate::cli::error::About;
use crate::cli::output::Format;
use crate::cli::paths;
use crate::cli::target::Target;
use crate::control::request::{Check, CheckData};
use crate::store::DamageNote;
use crate::volume::fsck::{self, DataPass, Verdict};
use crate::volume::unmounted;

const MENDED: u8 = 1;
const DAMAGE_LEFT: u8 = 4;
pub const COULD_NOT_RUN: u8 = 8;

/// Check a store, mounted or not, and mend it if asked
#[derive(clap::Args)]
#[command(after_help = "\
Exit codes: 0 clean, 1 mended, 4 damage left, 8 could not run.

Examples:
  dedupfs fsck --data /mnt
  dedupfs fsck --repair /data")]
pub struct Fsck {
    /// A store, a path in a mount, or s3://BUCKET/PREFIX [default: the mount you are in, or the only one]
    target: Option<PathBuf>,
    /// Also read and verify every chunk
    #[arg(long)]
    data: bool,
    /// Go on where an interrupted --data stopped
    #[arg(long)]
    resume: bool,
    /// Stop reading chunks after this long. The next run with this flag goes on from there
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    max_duration: Option<Duration>,
    /// Read chunks at no more than this many bytes a second
    #[arg(long, value_name = "SIZE", value_parser = text::parse_size)]
    bwlimit: Option<u64>,
    /// Mend what can be mended. The store must not be mounted
    #[arg(short = 'y', long)]
    repair: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cache: CacheFlags,
    /// What fsck(8) may pass on. None of them changes what we do.
    #[arg(short = 'a', short_aliases = ['p', 'n', 'f'], hide = true, action = clap::ArgAction::Count)]
    from_fsck: u8,
}

impl Fsck {
    pub fn run(self, context: &Context) -> Result<ExitCode> {
        let target = Target::named_or_implied(self.target.as_deref(), &self.cache)?;
        let verdict = if self.repair {
            self.repair(context, &target)?
        } else {
            self.check(context, &target)?
        };
        let report = &verdict.report;
        let mut text = as_text(&target, &verdict);
        if report.clean && report.mended_count == 0 {
            text = context.unless_quiet(text);
        }
        self.format.print(&verdict, text)?;
        Ok(ExitCode::from(match (report.clean, report.mended_count) {
            (false, _) => DAMAGE_LEFT,
            (true, 1..) => MENDED,
            (true, 0) => 0,
        }))
    }

    fn check(&self, context: &Context, target: &Target) -> Result<Verdict> {
        let bar = context.bar();
        if let Some(bucket) = &target.bucket {
            return bucket.check(context, self.data_pass(target), &bar);
        }
        let Some(disk) = context.unless_mounted(target, false)? else {
            return fsck::check_with(
                self.data_pass(target),
                &bar,
                |from, most_bytes| context.ask_with(target, CheckData { from, most_bytes }, &bar),
                |suspects| context.ask_with(target, Check { suspects }, &bar),
            );
        };
        let options = unmounted::options(&disk, false);
        let noted = DamageNote::read(&*disk);
        let verdict = fsck::check(disk, options, self.data_pass(target), &bar)
            .map_err(|error| target.failed(error))?;
        if let Some(note) = verdict.report.note.as_ref().filter(|&note| *note != noted) {
            let locked = context.lock(target, true);
            if let Err(error) = locked.and_then(|disk| note.write(&*disk).about(&target.store)) {
                tracing::warn!("`dedupfs health` will not know what this check has found: {error}");
            }
        }
        Ok(verdict)
    }

    fn repair(&self, context: &Context, target: &Target) -> Result<Verdict> {
        let bar = context.bar();
        if let Some(bucket) = &target.bucket {
            return bucket.repair(context, || self.data_pass(target), &bar);
        }
        let disk = context.lock(target, true)?;
        context.passwords.unlock(&target.store, &disk)?;
        let options = unmounted::options(&disk, true);
        fsck::repair(disk, options, self.data_pass(target), &bar)
            .map_err(|error| target.failed(error))
    }

    /// The pass over all chunks, if any flag asks for one.
    fn data_pass(&self, target: &Target) -> Option<DataPass> {
        let resumes = self.resume || self.max_duration.is_some();
        (self.data || resumes || self.bwlimit.is_some()).then(|| DataPass {
            note: note_for(target),
            resumes,
            time: self.max_duration,
            rate: self.bwlimit.filter(|&rate| rate > 0),
        })
    }
}

/// Where in the user's cache a pass over this store notes how far it is. The file is named after
/// the store's path and salt, so that neither a copy nor a successor shares it.
fn note_for(target: &Target) -> Option<PathBuf> {
    let (store, salt) = (&target.store, target.config()?.salt);
    let name = blake3::hash(&[store.as_os_str().as_encoded_bytes(), &salt].concat());
    Some(paths::caches()?.join(format!("fsck-{}.json", &name.to_hex()[..16])))
}

fn as_text(target: &Target, Verdict { report, finished }: &Verdict) -> String {
    let mut out = String::new();
    for (label, lines, count) in [
        ("mended", &report.mended, report.mended_count),
        ("problem", &report.problems, report.problem_count),
        (
            "damaged file",
            &report.damaged_files,
            report.damaged_files.len() as u64,
        ),
    ] {
        out.extend(lines.iter().map(|line| format!("{label}: {line}\n")));
        if count > lines.len() as u64 {
            let _ = writeln!(out, "{label}: and {} more", count - lines.len() as u64);
        }
    }
    let verdict = match (report.clean, finished) {
        (true, Some(true)) => "clean, with every chunk read",
        (true, Some(false)) => "clean so far; run it again to read the remaining chunks",
        (true, None) => "clean (--data also reads every chunk)",
        _ if !report.damaged_files.is_empty() => {
            "damaged; heal those files with `dedupfs pull --heal` from a replica, write the same content again, or delete them"
        }
        _ => "damaged; unmount it and run `dedupfs fsck --repair --data` on it",
    };
    out + &format!("{}: {verdict}\n", text::printable(&target.store))
}
