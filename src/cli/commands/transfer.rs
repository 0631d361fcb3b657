//! `dedupfs push` and `dedupfs pull`.

use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::builder::{OsStringValueParser, TypedValueParser};
use serde::Serialize;

use crate::base::text::{self, printable, printable_bytes};
use crate::cli::address::Address;
use crate::cli::endpoint::{Endpoint, Shell};
use crate::cli::error::{WrongCall, about};
use crate::cli::new_store::MUST_EXIST;
use crate::cli::output::{self, Bar};
use crate::cli::relay::{self, End, Outcome, Side};
use crate::cli::snapshots::{Name, name_parser};
use crate::cli::target::Target;
use crate::cli::{passwords, paths};
use crate::control::mounts;
use crate::fs::snapshot;
use crate::store::NOT_ENCRYPTED;
use crate::transfer::Error;
use crate::transfer::message::{MAKE_NO_STORE, Message, Offer, Role, Verdict};

/// A part of how version 0.1.0 words its refusal of [`MAKE_NO_STORE`], which it takes for a chunk size.
const BAD_CHUNK_SIZE: &str = "from 1K to 1M";

/// Copy snapshots to another store, sending only what it lacks
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedupfs push /mnt backup@nas:/srv/backups --must-exist
  dedupfs push /mnt /media/usb/store --snapshot monday")]
pub struct Push {
    /// A store, or a path in a mount
    target: PathBuf,
    /// A path or [user@]host:path. A missing store is made; the files in one are not touched
    #[arg(value_name = "DEST", value_parser = address_parser())]
    destination: Address,
    #[command(flatten)]
    how: How,
}

/// Copy snapshots from another store, fetching only what this one lacks
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs pull backup@nas:/srv/backups /data --snapshot monday")]
pub struct Pull {
    /// A path or [user@]host:path
    #[arg(value_parser = address_parser())]
    source: Address,
    /// A store, or a path in a mount. A missing store is made; the files in one are not touched
    target: PathBuf,
    #[command(flatten)]
    how: How,
}

#[derive(clap::Args)]
struct How {
    /// Copy this snapshot, and not all. It may be given several times
    #[arg(long = "snapshot", value_name = "NAME", value_parser = name_parser())]
    names: Vec<Name>,
    /// The most bytes a second, such as 10M, or 0 for no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    bwlimit: Option<u64>,
    /// Have the destination read back all that it has of them, and send again what is damaged
    #[arg(long)]
    heal: bool,
    /// Fail where a new store would be made, as when its disk is not there
    #[arg(long)]
    must_exist: bool,
    /// Encrypt a destination that is made here, as one for an encrypted source always is
    #[arg(long)]
    encrypt: bool,
    /// The destination's password, where it is not the source's
    #[arg(long, value_name = "FILE")]
    dest_password_file: Option<PathBuf>,
    #[command(flatten)]
    shell: Shell,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn address_parser() -> impl TypedValueParser<Value = Address> {
    OsStringValueParser::new().try_map(|text| Address::parse(&text))
}

/// rsync reads a bare number as KiB, and here it would make a transfer crawl.
fn parse_rate(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    match text::parse_size(lower.strip_suffix("/s").unwrap_or(&lower))? {
        1..10_000 if !lower.contains('k') => Err("it is in bytes; write a unit, as in 500K".into()),
        rate => Ok(rate),
    }
}

impl Push {
    pub fn run(self) -> Result<()> {
        let source = Address::local(self.target);
        self.how.copy(&source, &self.destination, Side::Destination)
    }
}

impl Pull {
    pub fn run(self) -> Result<()> {
        paths::refuse_address(&self.target)?;
        let destination = Address::local(self.target);
        self.how.copy(&self.source, &destination, Side::Source)
    }
}

/// What a transfer did, with the keys that `--json` gives it.
#[derive(Serialize)]
struct Report {
    copied: Vec<String>,
    present: Vec<String>,
    conflicts: Vec<String>,
    logical_bytes: u64,
    sent_bytes: u64,
    received_bytes: u64,
}

impl Report {
    /// The traffic is that of the stream to the `far` side.
    fn new(offers: &[Offer], outcome: &Outcome, far: Side) -> Report {
        let named = |wanted: Verdict| {
            let judged = offers.iter().zip(&outcome.verdicts);
            judged
                .filter(|&(_, &verdict)| verdict == wanted)
                .map(|(offer, _)| printable_bytes(&offer.name))
                .collect()
        };
        let traffic = match far {
            Side::Source => &outcome.source,
            Side::Destination => &outcome.destination,
        };
        Report {
            copied: named(Verdict::Wanted),
            present: named(Verdict::Present),
            conflicts: named(Verdict::Conflict),
            logical_bytes: outcome.logical_bytes,
            sent_bytes: traffic.sent,
            received_bytes: traffic.received,
        }
    }

    fn as_text(&self) -> String {
        let logical = text::size(self.logical_bytes);
        let what = match &self.copied[..] {
            [] => "nothing was new".into(),
            [only] => format!("copied snapshot {only} of {logical}"),
            several => format!("copied {} snapshots of {logical}", several.len()),
        };
        let [sent, received] = [self.sent_bytes, self.received_bytes].map(text::size);
        format!("{what}; sent {sent}, received {received}\n")
    }
}

/// The ends that have been started. Each is waited for, however the transfer went.
#[derive(Default)]
struct Started<'a>(Vec<(&'a Address, Endpoint)>);

impl<'a> Started<'a> {
    fn add(
        &mut self,
        address: &'a Address,
        role: &Role,
        shell: &Shell,
        encrypts: bool,
    ) -> Result<UnixStream> {
        let endpoint = Endpoint::start(address, role, shell, encrypts)?;
        let stream = endpoint.stream.try_clone();
        self.0.push((address, endpoint));
        Ok(stream?)
    }

    fn has_made_a_store(&self) -> bool {
        self.0.iter().any(|(_, endpoint)| endpoint.is_new)
    }

    /// Returns the first failure.
    fn finish(self) -> Result<()> {
        for (_, endpoint) in &self.0 {
            let _ = endpoint.stream.shutdown(Shutdown::Both);
        }
        let mut result = Ok(());
        for (address, endpoint) in self.0 {
            let ended = endpoint.finish(address);
            result = result.and(ended);
        }
        result
    }
}

impl How {
    fn copy(&self, source: &Address, destination: &Address, far: Side) -> Result<()> {
        refuse_copy_into_source(source, destination)?;
        self.prepare_encryption(destination)?;
        self.warn_of_parts(source, destination);
        let mut started = Started::default();
        let transferred = self.transfer(source, destination, &mut started);
        let has_made_a_store = started.has_made_a_store();
        let ended = started.finish();
        let mut result = transferred.and_then(|(offers, mut outcome)| {
            match outcome.failure.take() {
                // How ssh ended says more than that its stream did.
                Some((_, Error::Link(_))) if ended.is_err() => ended,
                Some((Side::Source, error)) => Err(about(&source.typed, error)),
                Some((Side::Destination, error)) => Err(self.refusal(destination, &error)),
                None => {
                    ended?;
                    self.print(&Report::new(&offers, &outcome, far), destination)
                }
            }
        });
        if has_made_a_store {
            let news = format!(
                "made a new store at {}",
                printable(paths::resolve(&destination.path)?)
            );
            match result {
                Ok(()) => tracing::info!("{news}"),
                Err(error) => result = Err(anyhow!("{error} (this command {news})")),
            }
        }
        result
    }

    fn prepare_encryption(&self, destination: &Address) -> Result<()> {
        if self.encrypt && destination.login.is_some() {
            let why = "the far end of a login holds its own key; run `dedupfs init --encrypt` there, and leave out --encrypt";
            return Err(WrongCall(why.into()).into());
        }
        let existing = Target::find(&destination.path)
            .ok()
            .and_then(|target| target.config());
        if self.encrypt && existing.is_some_and(|config| config.keys.is_none()) {
            return Err(about(&destination.typed, NOT_ENCRYPTED));
        }
        self.dest_password_file
            .as_deref()
            .map_or(Ok(()), passwords::add_second)
    }

    /// A path in a mount stands for its whole store, which may not be what was meant.
    fn warn_of_parts(&self, source: &Address, destination: &Address) {
        if is_part_of_a_mount(source) {
            let what = match self.names[..] {
                [] => {
                    "all of the store's snapshots are copied, each whole; choose among them with --snapshot NAME"
                }
                _ => "snapshots are copied whole",
            };
            let path = printable(&source.typed);
            tracing::warn!("{path} is only a part of its mount, but {what}");
        }
        if is_part_of_a_mount(destination) {
            let path = printable(&destination.typed);
            tracing::warn!(
                "{path} is only a part of its mount; the snapshots go to .snapshots at the mount's root"
            );
        }
    }

    fn refusal(&self, destination: &Address, error: &Error) -> anyhow::Error {
        match error {
            Error::Refused(why) if self.must_exist && why.contains(BAD_CHUNK_SIZE) => {
                about(&destination.typed, MUST_EXIST)
            }
            Error::Refused(why)
                if !self.must_exist
                    && (why.contains(MUST_EXIST) || why.contains(BAD_CHUNK_SIZE)) =>
            {
                about(
                    &destination.typed,
                    "it holds no store, and one made there would not be encrypted as the source is; run `dedupfs init --encrypt` there first",
                )
            }
            error => about(&destination.typed, error),
        }
    }

    fn transfer<'a>(
        &self,
        source: &'a Address,
        destination: &'a Address,
        started: &mut Started<'a>,
    ) -> Result<(Vec<Offer>, Outcome)> {
        let role = Role::Send {
            names: self.names.iter().map(|it| it.0.clone().into()).collect(),
        };
        let stream = started.add(source, &role, &self.shell, false)?;
        let mut from = End::open(&stream, source.path.as_os_str().as_bytes(), role);
        let first = from.link.receive_past_notice();
        let encrypts = self.encrypt || matches!(first, Ok((_, true)));
        let (settings, offers) = match relay::unless_failed(first.map(|(message, _)| message)) {
            Ok(Message::Catalogue { settings, offers }) => (settings, offers),
            other => {
                let outcome = Outcome {
                    failure: Some((Side::Source, other.err().unwrap_or(Error::Stranger))),
                    ..Outcome::default()
                };
                return Ok((Vec::new(), outcome));
            }
        };
        if offers.is_empty() {
            let why = "it has no snapshot to copy; take one with `dedupfs snapshot create`";
            return Err(about(&source.typed, why));
        }
        let mut for_a_new_store = settings;
        // The far end of a login holds its own key, which is not ours to choose.
        if self.must_exist || (encrypts && destination.login.is_some()) {
            for_a_new_store.chunk_size = MAKE_NO_STORE;
        }
        let role = Role::Receive {
            settings: for_a_new_store,
            heals: self.heal,
        };
        let stream = started.add(destination, &role, &self.shell, encrypts)?;
        let mut to = End::open(&stream, destination.path.as_os_str().as_bytes(), role);
        // If that end has gone already, reading from it will tell why.
        let _ = to.link.send(&Message::Catalogue {
            settings,
            offers: offers.clone(),
        });
        let limit = self.bwlimit.filter(|&rate| rate > 0);
        let outcome = relay::relay(from, to, &offers, limit, &Bar::new());
        Ok((offers, outcome))
    }

    /// Fails, after printing, if a snapshot could not be copied.
    fn print(&self, report: &Report, destination: &Address) -> Result<()> {
        if self.json {
            output::print_json(report)?;
        } else {
            output::print(report.as_text())?;
        }
        if report.conflicts.is_empty() {
            return Ok(());
        }
        let why = format!(
            "it has other content under the name {}, which was not copied; delete one of the two snapshots, or leave it out with --snapshot",
            report.conflicts.join(", ")
        );
        Err(about(&destination.typed, why))
    }
}

/// On another machine, only the path's spelling can tell.
fn is_part_of_a_mount(address: &Address) -> bool {
    if address.login.is_some() {
        let mut names = address.path.iter();
        return names.any(|name| name.as_bytes() == snapshot::DIRECTORY);
    }
    Target::find(&address.path).is_ok_and(|target| target.is_part(&address.path))
}

/// A copy inside its source would be lost with it.
fn refuse_copy_into_source(source: &Address, destination: &Address) -> Result<()> {
    if source.login.is_some() || destination.login.is_some() {
        return Ok(());
    }
    let Ok(source) = Target::find(&source.path) else {
        return Ok(());
    };
    let store = match Target::find(&destination.path) {
        Ok(target) => target.store,
        Err(_) => paths::resolve(&destination.path)?,
    };
    let why = if store == source.store {
        "it is the source's own store; choose another"
    } else if is_kept_in(&store, &source.store)? {
        "it is inside the source, and would be lost with it; choose a place outside"
    } else {
        return Ok(());
    };
    Err(about(&destination.typed, why))
}

/// Whether what is written at `path` ends up in `store`, through however many mounts.
fn is_kept_in(path: &Path, store: &Path) -> Result<bool> {
    let mut path = path.to_owned();
    // No chain is longer than the table, though mounts that cover each other can make a loop.
    for _ in 0..=mounts::ours()?.len() {
        if path.starts_with(store) {
            return Ok(true);
        }
        match mounts::holding(&path)? {
            Some(mount) => path = mount.store,
            None => break,
        }
    }
    Ok(false)
}
