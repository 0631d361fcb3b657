//! `dedupfs push` and `dedupfs pull`.

mod places;
mod report;

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, anyhow};

use crate::base::rate_limit::RateLimit;
use crate::base::text::printable;
use crate::cli::address::{Address, AddressParser};
use crate::cli::bucket::parse_rate;
use crate::cli::bucket_cache::CacheFlags;
use crate::cli::context::Context;
use crate::cli::endpoint::{Endpoint, Shell};
use crate::cli::error::{about, wrong_call};
use crate::cli::new_store::MUST_EXIST;
use crate::cli::output::Format;
use crate::cli::paths;
use crate::cli::snapshots::{Name, SeriesFlag, name_parser};
use crate::transfer::message::{Choice, Role};
use crate::transfer::relay::{Broken, End, Outcome, Relay, Side, Traffic};
use crate::transfer::{Error, Failure};
use report::Report;

/// Copy snapshots to another store, sending only what it lacks
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedupfs push /mnt backup@nas:/srv/backups --must-exist
  dedupfs push /mnt /media/usb/store --snapshot monday
  dedupfs push /srv/backups backup@nas:/srv/replica --series web --series mail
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
    #[arg(long = "snapshot", value_name = "NAME", value_parser = name_parser(), conflicts_with = "series")]
    names: Vec<Name>,
    #[command(flatten)]
    series: SeriesFlag,
    /// The most bytes a second, such as 10M, or 0 for no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    bwlimit: Option<u64>,
    /// Have the destination read back all that it has of them, and send again what is damaged
    #[arg(long)]
    heal: bool,
    /// Fail where a new store would be made, as when its disk is not there
    #[arg(long)]
    must_exist: bool,
    /// Encrypt a destination that is made here or in a bucket, as one for an encrypted source is
    #[arg(long)]
    encrypt: bool,
    /// Let an encrypted source go to a plain destination. One that is made is then plain
    #[arg(long, conflicts_with_all = ["encrypt", "dest_password_file"])]
    decrypt: bool,
    /// The destination's password, where it is not the source's. It implies --encrypt
    #[arg(long, value_name = "FILE")]
    dest_password_file: Option<PathBuf>,
    #[command(flatten)]
    shell: Shell,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cache: CacheFlags,
}

impl How {
    fn choice(&self) -> Choice {
        Choice {
            names: self.names.iter().map(|it| it.0.clone()).collect(),
            series: self.series.typed(),
        }
    }
}

impl Push {
    pub fn run(self, context: &Context) -> Result<()> {
        let source = Address::local(self.target);
        Transfer::new(context, self.how, source, self.destination).run(Side::Destination)
    }
}

impl Pull {
    pub fn run(self, context: &Context) -> Result<()> {
        paths::refuse_address(&self.target)?;
        let destination = Address::local(self.target);
        Transfer::new(context, self.how, self.source, destination).run(Side::Source)
    }
}

/// One run of either command.
struct Transfer<'a> {
    context: &'a Context,
    how: How,
    source: Address,
    destination: Address,
    /// Those that have been started, the source first. Each is waited for, however it goes.
    ends: Vec<Endpoint>,
}

impl Transfer<'_> {
    fn new(context: &Context, how: How, source: Address, destination: Address) -> Transfer<'_> {
        Transfer {
            context,
            how,
            source,
            destination,
            ends: Vec::new(),
        }
    }

    /// The report counts the traffic with the `far` side.
    fn run(mut self, far: Side) -> Result<()> {
        self.prepare()?;
        let relayed = self.relay();
        let has_made_a_store = self.ends.iter().any(|end| end.is_new);
        let far_end = self
            .ends
            .get(far as usize)
            .filter(|_| self.address(far).bucket.is_some());
        let far_bucket = far_end.and_then(|end| end.bucket.clone());
        let endings = self.ends.drain(..).map(|end| end.finish(self.context));
        let ended = endings.fold(Ok(()), Result::and);

        let result = relayed.and_then(|relayed| match (relayed, ended) {
            (Ok(outcome), Ok(())) => {
                let traffic = match (far_bucket, far) {
                    (Some(bucket), _) => Traffic {
                        sent: bucket.uploaded_bytes(),
                        received: bucket.downloaded_bytes(),
                    },
                    (None, Side::Source) => outcome.source,
                    (None, Side::Destination) => outcome.destination,
                };
                self.print(&Report::new(&outcome.fates, traffic))
            }
            (Ok(_), Err(error)) => Err(error),
            // How ssh ended says more than that its stream did.
            (Err(broken), Err(error)) if broken.error.is_link() => Err(error),
            (Err(broken), _) => Err(self.explain(broken)),
        });
        if !has_made_a_store {
            return result;
        }
        let place = match &self.destination.bucket {
            Some(bucket) => bucket.to_string(),
            None => printable(paths::resolve(&self.destination.path)?),
        };
        let news = format!("made a new store at {place}");
        result.map_err(|error| anyhow!("{error} (this command {news})"))?;
        tracing::info!("{news}");
        Ok(())
    }

    fn address(&self, side: Side) -> &Address {
        match side {
            Side::Source => &self.source,
            Side::Destination => &self.destination,
        }
    }

    /// Whoever gives the destination a password takes it to be encrypted.
    fn is_encryption_asked_for(&self) -> bool {
        self.how.encrypt || self.how.dest_password_file.is_some()
    }

    /// Refuses what can be told to be wrong before any end is started.
    fn prepare(&self) -> Result<()> {
        let (source, destination) = (&self.source, &self.destination);
        let has_bucket = source.bucket.is_some() || destination.bucket.is_some();
        if !has_bucket {
            self.how.cache.require_unused()?;
        }
        places::refuse_copy_into_source(source, destination)?;
        if self.is_encryption_asked_for() && destination.login.is_some() {
            return Err(wrong_call(
                "the far end of a login holds its own key; run `dedupfs init --encrypt` there, and leave out --encrypt and --dest-password-file",
            ));
        }
        if let Some(file) = &self.how.dest_password_file {
            self.context.passwords.add_second(file)?;
        }
        places::warn_of_parts(source, destination, self.how.choice().is_all());
        Ok(())
    }

    /// Starts an end, and returns its stream.
    fn start(&mut self, side: Side, role: &Role, encrypts: bool) -> Result<UnixStream> {
        let How { shell, cache, .. } = &self.how;
        let end = Endpoint::start(
            self.context,
            self.address(side),
            role,
            shell,
            cache,
            encrypts,
        )?;
        let stream = end.stream.try_clone();
        self.ends.push(end);
        Ok(stream?)
    }

    /// Starts the ends and relays between them. The inner error is the failure of an end.
    fn relay(&mut self) -> Result<Result<Outcome, Broken>> {
        let role = Role::Send(self.how.choice());
        let stream = self.start(Side::Source, &role, false)?;
        let mut from = End::open(&stream, &self.source.path, role);
        let catalogue = match from.catalogue() {
            Ok(catalogue) => catalogue,
            Err(error) => return Ok(Err(Side::Source.broken(error))),
        };
        if catalogue.offers.is_empty() {
            let why = "it has no snapshot to copy; take one with `dedupfs snapshot create`";
            return Err(about(&self.source.typed, why));
        }

        // The far end of a login holds its own key, which is not ours to choose.
        let is_far = self.destination.login.is_some();
        let encrypts =
            self.is_encryption_asked_for() || (catalogue.is_encrypted && !self.how.decrypt);
        // Whoever can write to the destination can put a plain store in the place of an encrypted one.
        let has_password = self.context.passwords.is_given() && !is_far;
        let needs_encryption = encrypts || (has_password && !self.how.decrypt);
        let must_exist = self.how.must_exist || (encrypts && is_far);
        let role = Role::Receive {
            new_store: (!must_exist).then_some(catalogue.template),
            needs_encryption,
            heals: self.how.heal,
        };
        let stream = self.start(Side::Destination, &role, encrypts)?;
        let to = End::open(&stream, &self.destination.path, role);

        let bucket = self.ends[Side::Destination as usize].bucket.clone();
        let limit = RateLimit::new(self.how.bwlimit.unwrap_or(0));
        if let Some((bucket, rate)) = bucket.as_ref().zip(self.how.bwlimit) {
            bucket.limit_uploads(rate);
            // The stream crosses no line then, and waits whenever the cache is full.
            if self.source.is_local() {
                limit.set(0);
            }
        }
        let streamed = Arc::new(AtomicU64::new(0));
        let counted = streamed.clone();
        let bar = self.context.bar().with_traffic(move || match &bucket {
            Some(bucket) => bucket.sent_bytes(),
            None => counted.load(Relaxed),
        });
        let relay = Relay {
            limit,
            progress: &bar,
            streamed: &streamed,
        };
        Ok(relay.run(from, to, catalogue))
    }

    fn explain(&self, Broken { side, error }: Broken) -> anyhow::Error {
        let place = &self.address(side).typed;
        match error {
            Error::Failed(Failure::NoStore) if self.how.must_exist => about(place, MUST_EXIST),
            Error::Failed(Failure::NoStore) => about(
                place,
                "it holds no store, and one made there would not be encrypted; run `dedupfs init --encrypt` there first",
            ),
            error => about(place, error),
        }
    }

    /// Fails, after printing, if a snapshot could not be copied.
    fn print(&self, report: &Report) -> Result<()> {
        let text = self.context.unless_quiet(report.as_text());
        self.how.format.print(report, text)?;
        // A prune takes what is no longer wanted, but a snapshot that was named is.
        if !report.deleted.is_empty() && !self.how.names.is_empty() {
            let names = report.deleted.join(", ");
            let why =
                format!("{names} was deleted before it could be copied; choose another snapshot");
            return Err(about(&self.source.typed, why));
        }
        if report.conflicts.is_empty() {
            return Ok(());
        }
        let why = format!(
            "it has other content under the name {}, which was not copied; delete one of the two snapshots, or leave it out with --snapshot",
            report.conflicts.join(", ")
        );
        Err(about(&self.destination.typed, why))
    }
}
