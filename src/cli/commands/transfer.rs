//! `dedupfs push` and `dedupfs pull`.

use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};

use super::snapshot::{Name, name_parser};
use crate::base::text::{self, printable_bytes};
use crate::cli::address::Address;
use crate::cli::endpoint::{Endpoint, Shell};
use crate::cli::output::{self, Bar, about};
use crate::cli::relay::{self, End, Outcome, Side};
use crate::cli::target::Target;
use crate::transfer::Error;
use crate::transfer::message::{Message, Offer, Role, Verdict};

/// Copy snapshots to another store, sending only what it lacks
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedupfs push /mnt backup@nas:/srv/backups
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
        self.how.copy(
            &Address::local(self.target),
            &self.destination,
            Side::Destination,
        )
    }
}

impl Pull {
    pub fn run(self) -> Result<()> {
        self.how
            .copy(&self.source, &Address::local(self.target), Side::Source)
    }
}

/// The ends that have been started. Each is waited for, however the transfer went.
#[derive(Default)]
struct Started<'a>(Vec<(&'a Address, Endpoint, UnixStream)>);

impl<'a> Started<'a> {
    fn add(&mut self, address: &'a Address, role: &Role, shell: &Shell) -> Result<UnixStream> {
        let (endpoint, stream) = Endpoint::start(address, role, shell)?;
        self.0.push((address, endpoint, stream.try_clone()?));
        Ok(stream)
    }

    fn finish(self) -> Result<()> {
        self.0
            .iter()
            .for_each(|(_, _, stream)| drop(stream.shutdown(Shutdown::Both)));
        let ended: Vec<_> = self
            .0
            .into_iter()
            .map(|(address, end, _)| end.finish(address))
            .collect();
        ended.into_iter().collect()
    }
}

impl How {
    /// The figures are those of the stream to the `far` side.
    fn copy(&self, source: &Address, destination: &Address, far: Side) -> Result<()> {
        let store_of = |it: &Address| Target::find(&it.path).ok().filter(|_| it.login.is_none());
        if store_of(source)
            .zip(store_of(destination))
            .is_some_and(|(a, b)| a.store == b.store)
        {
            return Err(about(
                &destination.typed,
                "it is the source's own store; choose another",
            ));
        }
        let mut started = Started::default();
        let result = self.transfer(source, destination, &mut started);
        let ended = started.finish();
        let (offers, outcome) = result?;
        if let Some((side, error)) = outcome.failure {
            // How ssh ended says more than that its stream did.
            if matches!(error, Error::Link(_)) {
                ended?;
            }
            return Err(about(&[source, destination][side as usize].typed, error));
        }
        ended?;
        let named = |verdict| -> Vec<String> {
            let judged = offers
                .iter()
                .zip(&outcome.verdicts)
                .filter(|it| *it.1 == verdict);
            judged
                .map(|(offer, _)| printable_bytes(&offer.name))
                .collect()
        };
        let [copied, present, conflicts] =
            [Verdict::Wanted, Verdict::Present, Verdict::Conflict].map(named);
        self.report(&outcome, far, [&copied, &present, &conflicts])?;
        if conflicts.is_empty() {
            return Ok(());
        }
        let why = format!(
            "it has other content under the name {}, which was not copied; delete one of the two snapshots, or leave it out with --snapshot",
            conflicts.join(", ")
        );
        Err(about(&destination.typed, why))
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
        let stream = started.add(source, &role, &self.shell)?;
        let mut from = End::open(&stream, source.path.as_os_str().as_bytes(), role);
        let catalogue = relay::unless_failed(from.link.input.receive());
        let Ok(Message::Catalogue {
            settings,
            ref offers,
            ..
        }) = catalogue
        else {
            let error = catalogue.err().unwrap_or(Error::Stranger);
            return Ok((
                Vec::new(),
                Outcome {
                    failure: Some((Side::Source, error)),
                    ..Outcome::default()
                },
            ));
        };
        if offers.is_empty() {
            let why = "it has no snapshot to copy; take one with `dedupfs snapshot create`";
            return Err(about(&source.typed, why));
        }
        let (role, offers) = (
            Role::Receive {
                settings,
                heals: self.heal,
            },
            offers.clone(),
        );
        let stream = started.add(destination, &role, &self.shell)?;
        let mut to = End::open(&stream, destination.path.as_os_str().as_bytes(), role);
        let _ = to.link.send(&catalogue?);
        let limit = self.bwlimit.filter(|&rate| rate > 0);
        let outcome = relay::relay(from, to, &offers, limit, &Bar::new());
        Ok((offers, outcome))
    }

    fn report(&self, outcome: &Outcome, far: Side, names: [&[String]; 3]) -> Result<()> {
        let ([copied, present, conflicts], (received, sent)) =
            (names, outcome.traffic[far as usize]);
        if self.json {
            return output::print_json(&serde_json::json!({
                "copied": copied, "present": present, "conflicts": conflicts,
                "logical_bytes": outcome.logical_bytes,
                "sent_bytes": sent, "received_bytes": received,
            }));
        }
        let [logical, sent, received] = [outcome.logical_bytes, sent, received].map(text::size);
        let what = match copied {
            [] => "nothing was new".into(),
            [only] => format!("copied snapshot {only} of {logical}"),
            _ => format!("copied {} snapshots of {logical}", copied.len()),
        };
        output::print(format_args!("{what}; sent {sent}, received {received}\n"))
    }
}
