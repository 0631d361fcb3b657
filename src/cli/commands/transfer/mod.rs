//! `dedupfs push` and `dedupfs pull`.

mod bar;
mod ends;
mod places;
mod report;

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, anyhow};

use crate::base::text::printable;
use crate::cli::address::{Address, AddressParser};
use crate::cli::bucket::parse_rate;
use crate::cli::bucket_cache::{CacheFlags, Encryption};
use crate::cli::endpoint::{Endpoint, Shell};
use crate::cli::error::{WrongCall, about};
use crate::cli::new_store::MUST_EXIST;
use crate::cli::relay::{self, End, Outcome, Side};
use crate::cli::snapshots::{Name, name_parser};
use crate::cli::target::Target;
use crate::cli::{new_store, output, passwords, paths};
use crate::s3::Bucket;
use crate::store::NOT_ENCRYPTED;
use crate::transfer::Error;
use crate::transfer::message::{MAKE_NO_STORE, Message, Offer, Role};
use bar::TransferBar;
use ends::Ends;
use report::Report;

/// A part of how version 0.1.0 words its refusal of [`MAKE_NO_STORE`], which it takes for a chunk size.
const BAD_CHUNK_SIZE: &str = "from 1K to 1M";

/// Copy snapshots to another store, sending only what it lacks
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedupfs push /mnt backup@nas:/srv/backups --must-exist
  dedupfs push /mnt /media/usb/store --snapshot monday
  dedupfs push /mnt s3://backups/host --encrypt --password-file /etc/dedupfs.password")]
pub struct Push {
    /// A store, or a path in a mount
    target: PathBuf,
    /// A path, [user@]host:path or s3://BUCKET/PREFIX. A missing store is made; the files in one are not touched
    #[arg(value_name = "DEST", value_parser = AddressParser)]
    destination: Address,
    #[command(flatten)]
    how: How,
}

/// Copy snapshots from another store, fetching only what this one lacks
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedupfs pull backup@nas:/srv/backups /data --snapshot monday
  dedupfs pull s3://backups/host /data --password-file /etc/dedupfs.password")]
pub struct Pull {
    /// A path, [user@]host:path or s3://BUCKET/PREFIX
    #[arg(value_parser = AddressParser)]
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
    /// Encrypt a destination that is made here or in a bucket, as one for an encrypted source always is
    #[arg(long)]
    encrypt: bool,
    /// The destination's password, where it is not the source's. It implies --encrypt
    #[arg(long, value_name = "FILE")]
    dest_password_file: Option<PathBuf>,
    #[command(flatten)]
    shell: Shell,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cache: CacheFlags,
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

impl How {
    fn copy(&self, source: &Address, destination: &Address, far: Side) -> Result<()> {
        let has_bucket = source.bucket.is_some() || destination.bucket.is_some();
        if !has_bucket && self.cache != CacheFlags::default() {
            let why = "these flags are for an s3:// address; name one, or leave them out";
            return Err(WrongCall(why.into()).into());
        }
        places::refuse_copy_into_source(source, destination)?;
        self.prepare_encryption(destination)?;
        places::warn_of_parts(source, destination, self.names.is_empty());

        let mut ends = Ends::default();
        let transferred = self.transfer(source, destination, &mut ends);
        let finished = ends.finish();
        let ended = finished.result;
        let mut result = transferred.and_then(|(offers, mut outcome)| {
            match outcome.failure.take() {
                // How ssh ended says more than that its stream did.
                Some((_, Error::Link(_))) if ended.is_err() => ended,
                Some((Side::Source, error)) => Err(about(&source.typed, error)),
                Some((Side::Destination, error)) => Err(self.refusal(destination, &error)),
                None => {
                    ended?;
                    let traffic = finished.bucket_traffic.as_ref().unwrap_or(match far {
                        Side::Source => &outcome.source,
                        Side::Destination => &outcome.destination,
                    });
                    self.print(&Report::new(&offers, &outcome, traffic), destination)
                }
            }
        });
        if finished.has_made_a_store {
            let place = match &destination.bucket {
                Some(bucket) => bucket.to_string(),
                None => printable(paths::resolve(&destination.path)?),
            };
            let news = format!("made a new store at {place}");
            match result {
                Ok(()) => tracing::info!("{news}"),
                Err(error) => result = Err(anyhow!("{error} (this command {news})")),
            }
        }
        result
    }

    /// Whoever gives the destination a password takes it to be encrypted.
    fn is_encryption_asked_for(&self) -> bool {
        self.encrypt || self.dest_password_file.is_some()
    }

    fn prepare_encryption(&self, destination: &Address) -> Result<()> {
        if self.is_encryption_asked_for() && destination.login.is_some() {
            let why = "the far end of a login holds its own key; run `dedupfs init --encrypt` there, and leave out --encrypt and --dest-password-file";
            return Err(WrongCall(why.into()).into());
        }
        let existing = Target::find(&destination.path)
            .ok()
            .filter(|_| destination.is_local())
            .and_then(|target| target.config());
        if self.is_encryption_asked_for() && existing.is_some_and(|config| config.keys.is_none()) {
            return Err(about(&destination.typed, NOT_ENCRYPTED));
        }
        self.dest_password_file
            .as_deref()
            .map_or(Ok(()), passwords::add_second)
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

    fn start(&self, address: &Address, role: &Role, encrypts: bool) -> Result<Endpoint> {
        let Some(bucket) = &address.bucket else {
            return Endpoint::start(address, role, &self.shell, encrypts);
        };
        let encryption = Encryption {
            is_required: encrypts,
            has_password: matches!(role, Role::Receive { .. }) && passwords::is_given_by_flag(),
        };
        Endpoint::in_bucket(bucket, role, &self.cache, encryption)
    }

    fn transfer<'a>(
        &self,
        source: &'a Address,
        destination: &'a Address,
        ends: &mut Ends<'a>,
    ) -> Result<(Vec<Offer>, Outcome)> {
        let role = Role::Send {
            names: self.names.iter().map(|it| it.0.clone().into()).collect(),
        };
        let stream = ends.add(source, self.start(source, &role, false)?)?;
        let mut from = End::open(&stream, source.path.as_os_str().as_bytes(), role);
        let first = from.link.receive_past_notice();
        let encrypts = self.is_encryption_asked_for() || matches!(first, Ok((_, true)));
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
        if destination.is_local() && !self.must_exist && Target::find(&destination.path).is_err() {
            new_store::refuse_unused_password(encrypts)?;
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
        let endpoint = self.start(destination, &role, encrypts)?;
        let bucket = endpoint.bucket.clone();
        let limit = self.apply_bwlimit(source, bucket.as_deref());
        let stream = ends.add(destination, endpoint)?;
        let mut to = End::open(&stream, destination.path.as_os_str().as_bytes(), role);
        // If that end has gone already, reading from it will tell why.
        let _ = to.link.send(&Message::Catalogue {
            settings,
            offers: offers.clone(),
        });
        let streamed = Arc::new(AtomicU64::new(0));
        let on_bytes = |bytes| streamed.store(bytes, Relaxed);
        let counted = streamed.clone();
        let bar = TransferBar::new(move || match &bucket {
            Some(bucket) => bucket.sent_bytes(),
            None => counted.load(Relaxed),
        });
        let outcome = relay::relay(from, to, &offers, limit, &bar, &on_bytes);
        Ok((offers, outcome))
    }

    /// Limits the uploads to a destination's `bucket`, and returns the limit for the stream.
    fn apply_bwlimit(&self, source: &Address, bucket: Option<&Bucket>) -> Option<u64> {
        let rate = self.bwlimit?;
        if let Some(bucket) = bucket {
            bucket.limit_uploads(rate);
            // The stream crosses no line then, and waits whenever the cache is full.
            if source.is_local() {
                return None;
            }
        }
        (rate > 0).then_some(rate)
    }

    /// Fails, after printing, if a snapshot could not be copied.
    fn print(&self, report: &Report, destination: &Address) -> Result<()> {
        if self.json {
            output::print_json(report)?;
        } else {
            output::report(report.as_text())?;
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
