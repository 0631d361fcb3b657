//! The right to write. It is won, kept and used by conditional puts of the root, so a writer that
//! was replaced can publish nothing, whatever the clocks say.
//!
//! Each put of the root says how long others must wait for the next before they take over. That time
//! grows while nothing is published, so an idle writer renews seldom.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{io, thread};

use bytes::Bytes;
use crossbeam::channel::{self, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::client::{Client, Expect};
use super::error::Error;
use super::key_marks;
use super::remote_state::{RemoteState, SyncStatus};
use super::root::{self, LeaseHolder, Root, State};
use crate::base::now;
use crate::base::text::printable;
use crate::disk::Disk;
use crate::pack::PackId;
use crate::store::{Result, StoreConfig};

const PROBE: &str = "probe";
/// A lease lasts for this many renewals.
const RENEWALS: u32 = 3;
/// What the lease of an idle writer grows to.
const IDLE_LENGTH: Duration = Duration::from_secs(180);
/// Whoever has waited this long for a sign of another writer is told why.
const SILENT_WAIT: Duration = Duration::from_secs(20);

/// One writer's hold on a store in a bucket.
pub struct Lease {
    pub epoch: u64,
    client: Arc<Client>,
    tags: Tags,
    held: Mutex<Held>,
    is_lost: AtomicBool,
    /// The number of the last master key that this writer has marked. The first needs no mark.
    marked_key: AtomicUsize,
    /// Why the last put of the root failed, if it did.
    renewal_error: Mutex<Option<String>>,
}

/// A directory that wants the lease.
pub struct Claimant<'a> {
    pub config: &'a StoreConfig,
    pub directory: &'a dyn Disk,
    pub remote_state: &'a mut RemoteState,
    /// `Some` if the directory's own rows are to be published.
    pub log_end: Option<LogEnd>,
    /// Whether it replaces a writer that is alive, and goes on from an older root.
    pub takes_over: bool,
    /// The highest epoch among the bucket's objects, as listed before the root is read.
    pub last_epoch: u64,
    /// The last pack in the bucket that the directory's commits must have finished.
    pub last_pack: Option<PackId>,
}

/// How far a directory's commits have come.
#[derive(Clone, Copy)]
pub struct LogEnd {
    pub commit: u64,
    pub next_pack: PackId,
}

impl LogEnd {
    fn is_before(self, state: &State) -> bool {
        self.commit < state.commit || self.next_pack < state.next_pack
    }
}

struct Held {
    /// As it should be. After a put with no answer, the bucket has this or an earlier one of ours.
    root: Root,
    tag: String,
    /// False until a put of `root.state` has been answered.
    is_published: bool,
    /// When the lease was won, or last used to publish.
    used_at: Instant,
    /// When the lease must be renewed. `None` after a put that failed, which leaves open what the
    /// root promises.
    renew_by: Option<Instant>,
}

/// How the server wants a tag in a condition.
#[derive(Clone, Copy)]
pub enum Tags {
    Quoted,
    /// Older releases of Ceph.
    Bare,
}

impl Tags {
    /// Makes sure that the server refuses what it must, on an object that does not matter.
    pub fn probe(client: &Client) -> Result<Tags> {
        let is_taken = |expect| match client.put(PROBE, Bytes::from_static(b"dedupfs\n"), expect) {
            Ok(tag) => Ok(Some(tag)),
            Err(Error::Changed) => Ok(None),
            Err(Error::Refused(_, answer)) if answer.starts_with("501") => Ok(None),
            Err(error) => Err(error),
        };
        let tag = is_taken(Expect::Anything)?.unwrap_or_default();
        let wrong = [
            Expect::Nothing,
            Expect::Tag("\"0123456789abcdef0123456789abcdef\""),
        ];
        if is_taken(wrong[0])?.is_none() && is_taken(wrong[1])?.is_none() {
            for tags in [Tags::Quoted, Tags::Bare] {
                if is_taken(tags.expect(&tag))?.is_some() {
                    return Ok(tags);
                }
            }
        }
        Err(Error::Unconditional(client.address.clone()).into())
    }

    pub fn expect(self, tag: &str) -> Expect<'_> {
        Expect::Tag(match self {
            Tags::Quoted => tag,
            Tags::Bare => tag.trim_matches('"'),
        })
    }
}

impl Lease {
    /// Also returns the root as it was found.
    pub fn claim(client: &Arc<Client>, claimant: Claimant) -> Result<(Lease, Root)> {
        let Claimant {
            config,
            directory,
            remote_state,
            log_end,
            takes_over,
            last_epoch,
            last_pack,
        } = claimant;
        let tags = Tags::probe(client)?;
        let claim = getrandom::u64().map_err(io::Error::other)?;
        let host = printable(nix::unistd::gethostname().unwrap_or_default());
        let lease_millis = least_length(client).as_millis() as u64;
        loop {
            let (found, tag) = Root::of(config, client)?;
            // The directory is locked, so if the writer was ours, it is dead.
            let was_ours = remote_state.claims.contains(&found.claim);
            let is_ahead = remote_state.status == SyncStatus::Ahead;
            if found.epoch < last_epoch && (is_ahead || !takes_over) {
                return Err(Error::OlderRoot(client.address.clone()).into());
            }
            if !was_ours && is_ahead {
                return Err(Error::Replaced(client.address.clone()).into());
            }
            // A directory from a backup has the true one's claim. It must neither undo the state nor
            // take the lease, which would strand what the true one has not published.
            if let Some(end) = log_end
                && (found
                    .state
                    .as_ref()
                    .is_some_and(|state| end.is_before(state))
                    || last_pack >= Some(end.next_pack))
            {
                return Err(Error::Outdated(client.address.clone()).into());
            }
            if let Some(writer) = found.writer.as_ref().filter(|_| !was_ours && !takes_over)
                && !await_end_of(writer, &tag, config, client)?
            {
                continue;
            }
            remote_state.claims = if was_ours {
                vec![found.claim, claim]
            } else {
                vec![claim]
            };
            remote_state.write(directory)?;
            let writer = Some(LeaseHolder {
                host: host.clone(),
                lease_millis,
            });
            let mut root = found.clone();
            root.epoch = found.epoch.max(last_epoch) + 1;
            root.claim = claim;
            root.writer = writer;
            root.deleted_before = None;
            let lease = Lease {
                epoch: root.epoch,
                client: client.clone(),
                tags,
                held: Mutex::new(Held {
                    root,
                    tag,
                    is_published: true,
                    used_at: Instant::now(),
                    renew_by: None,
                }),
                is_lost: AtomicBool::new(false),
                marked_key: AtomicUsize::new(0),
                renewal_error: Mutex::new(None),
            };
            if lease.swap(&mut lease.held.lock())? {
                remote_state.claims = vec![claim];
                return Ok((lease, found));
            }
        }
    }

    /// Renews the lease in the background, until the result is dropped.
    pub fn keep(self: &Arc<Self>) -> io::Result<Sender<()>> {
        let (heartbeat, stop) = channel::bounded(0);
        let lease = self.clone();
        let tick = least_length(&self.client) / RENEWALS;
        thread::Builder::new().name("lease".into()).spawn(move || {
            while stop.recv_timeout(tick) == Err(RecvTimeoutError::Timeout) {
                let renew_by = lease.held.lock().renew_by;
                let can_wait = renew_by.is_some_and(|time| Instant::now() + tick < time);
                let renewed = if can_wait { Ok(()) } else { lease.renew() };
                if let Err(error) = lease.check() {
                    return tracing::error!("the store takes no more changes: {error}");
                }
                if let Err(error) = renewed {
                    tracing::warn!("the lease was not renewed: {error}");
                }
            }
        })?;
        Ok(heartbeat)
    }

    pub fn check(&self) -> Result<()> {
        if self.is_lost.load(SeqCst) {
            return Err(Error::Replaced(self.client.address.clone()).into());
        }
        Ok(())
    }

    /// When this returns, we were still the writer and our last state is published.
    pub fn renew(&self) -> Result<()> {
        self.put(|_| ())
    }

    pub fn renewal_error(&self) -> Option<String> {
        self.renewal_error.lock().clone()
    }

    /// Gives the root these settings, unless it has them or later ones, and then marks their key.
    pub fn set_config(&self, config: &StoreConfig) -> Result<()> {
        let mut held = self.held.lock();
        let is_later = held.root.config()?.revision() < config.revision();
        if is_later {
            held.root.set_config(config)?;
        }
        drop(held);
        let lacks_mark = self.marked_key.load(SeqCst) < config.key_number();
        if is_later || lacks_mark {
            self.renew()?;
        }
        if lacks_mark {
            key_marks::make(&self.client, config.key_number())?;
            self.marked_key.fetch_max(config.key_number(), SeqCst);
        }
        Ok(())
    }

    /// Returns the time that the state bears. If this fails, the state may still appear, now or
    /// with a later renewal.
    pub fn publish(&self, state: State) -> Result<u64> {
        self.put(|held| {
            held.root.state = Some(state);
            held.is_published = false;
            held.used_at = Instant::now();
        })?;
        let held = self.held.lock();
        Ok(held.root.state.as_ref().map_or(0, |state| state.time))
    }

    /// See [`Root::deleted_before`].
    pub fn release(&self, deleted_before: Option<u64>) -> Result<()> {
        self.put(|held| {
            held.root.writer = None;
            held.root.deleted_before = deleted_before;
        })
    }

    fn put(&self, change: impl FnOnce(&mut Held)) -> Result<()> {
        let held = &mut *self.held.lock();
        self.check()?;
        change(held);
        if !held.is_published
            && let Some(state) = &mut held.root.state
        {
            state.time = now();
        }
        let length = length_after(held.used_at.elapsed(), least_length(&self.client));
        if let Some(writer) = &mut held.root.writer {
            writer.lease_millis = length.as_millis() as u64;
        }
        held.renew_by = None;
        let sent_at = Instant::now();
        let swapped = self.swap(held);
        self.note_outcome(&swapped);
        if swapped? {
            held.renew_by = Some(sent_at + length / RENEWALS);
        } else {
            self.is_lost.store(true, SeqCst);
        }
        self.check()
    }

    fn note_outcome(&self, swapped: &Result<bool>) {
        let mut noted = self.renewal_error.lock();
        if noted.is_some() && matches!(swapped, Ok(true)) {
            tracing::info!("the lease is renewed again");
        }
        *noted = swapped.as_ref().err().map(ToString::to_string);
    }

    /// Puts the root, and says whether it was still ours to replace.
    fn swap(&self, held: &mut Held) -> Result<bool> {
        for _ in 0..10 {
            held.root.version += 1;
            match self.client.put(
                root::NAME,
                held.root.to_bytes(&self.client)?,
                self.tags.expect(&held.tag),
            ) {
                Ok(tag) => {
                    held.tag = tag;
                    held.is_published = true;
                    return Ok(true);
                }
                // That may have been a put of our own, whose answer was lost.
                Err(Error::Changed) => match Root::get(&self.client) {
                    Ok(Some((root, tag))) if root.claim == held.root.claim => held.tag = tag,
                    Ok(Some(_)) => return Ok(false),
                    Ok(None) => return Err(Error::NoStore(self.client.address.clone()).into()),
                    Err(error) => match Error::within(&error) {
                        // Only another writer can have done that.
                        Some(Error::PasswordRemoved(_)) => return Ok(false),
                        _ => return Err(error),
                    },
                },
                Err(error) => return Err(error.into()),
            }
        }
        Err(Error::Changed.into())
    }
}

/// The lease of a writer that is publishing.
fn least_length(client: &Client) -> Duration {
    (client.timeout / 2).max(Duration::from_secs(2))
}

/// The lease of a writer that has published nothing for the time `idle`.
fn length_after(idle: Duration, least: Duration) -> Duration {
    idle.min(IDLE_LENGTH).max(least)
}

/// Watches the root for as long as the writer's lease lasts. True if it never changed, false if
/// the writer left, and an error if it is alive.
fn await_end_of(
    writer: &LeaseHolder,
    tag: &str,
    config: &StoreConfig,
    client: &Client,
) -> Result<bool> {
    let start = Instant::now();
    let lease = Duration::from_millis(writer.lease_millis);
    let mut has_told = false;
    while start.elapsed() < lease {
        if !has_told && start.elapsed() > SILENT_WAIT {
            has_told = true;
            tracing::info!(
                "waiting up to {} s in all for a sign of the writer on {}; --take-over does not wait",
                lease.as_secs(),
                printable(&writer.host)
            );
        }
        thread::sleep((lease / 20).min(Duration::from_secs(1)));
        let (root, new_tag) = Root::of(config, client)?;
        if new_tag == tag {
            continue;
        }
        return match root.writer {
            Some(alive) => Err(Error::Taken(client.address.clone(), printable(alive.host)).into()),
            None => Ok(false),
        };
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_grows_with_idleness_but_only_between_its_bounds() {
        let seconds = Duration::from_secs;
        for (idle, least, length) in [
            (0, 15, 15),
            (40, 15, 40),
            (86_400, 15, 180),
            (86_400, 300, 300),
        ] {
            assert_eq!(length_after(seconds(idle), seconds(least)), seconds(length));
        }
    }
}
