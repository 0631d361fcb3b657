//! Keeps track of the peers, and chooses which to ask for a block.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::Sender;
use parking_lot::{Condvar, Mutex};

use super::channel::{Channel, Key};
use super::protocol::{MOST_PACKS, Member, PATIENCE, Question};
use crate::base::text;
use crate::meta::encode;
use crate::s3::packs::{BLOCK, Block, Inventory, Peers, RUN};

const POLL: Duration = Duration::from_secs(1);
/// A peer that has made a read wait is left alone for this long.
const PENALTY: Duration = Duration::from_secs(30);
const MOST_IDLE: usize = 2;

/// The asking end: the peers, and what each is known to hold.
pub struct Client {
    key: Key,
    /// `None` if we do not listen, and so can be nobody's owner.
    us: Option<Member>,
    peers: Vec<Peer>,
}

struct Peer {
    address: String,
    state: Mutex<State>,
    /// Wakes the thread that watches it.
    wake: Condvar,
}

#[derive(Default)]
struct State {
    /// `None` while it does not answer.
    contact: Option<Contact>,
    shunned_until: Option<Instant>,
}

struct Contact {
    at: SocketAddr,
    member: Member,
    inventory: Inventory,
    /// Connections for blocks, each with the time of its last use.
    idle: Vec<(Channel, Instant)>,
}

impl Client {
    pub fn new(key: Key, us: Option<Member>, addresses: &[String]) -> Arc<Client> {
        let peer = |address: &String| Peer {
            address: address.clone(),
            state: Mutex::default(),
            wake: Condvar::new(),
        };
        Arc::new(Client {
            key,
            us,
            peers: addresses.iter().map(peer).collect(),
        })
    }

    /// Watches each peer on a thread. Returns once each has answered or failed.
    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        // Nothing is sent: the channel closes when each thread has dropped its sender.
        let (untried, all_tried) = crossbeam::channel::bounded::<()>(0);
        for number in 0..self.peers.len() {
            let client = self.clone();
            let untried = untried.clone();
            let thread = thread::Builder::new().name("peer-watch".into());
            thread.spawn(move || client.keep_watching(&client.peers[number], Some(untried)))?;
        }
        drop(untried);
        let _ = all_tried.recv_timeout(PATIENCE);
        Ok(())
    }

    fn keep_watching(&self, peer: &Peer, mut untried: Option<Sender<()>>) {
        let mut last_failure = None;
        while let Err(error) = self.watch(peer, &mut untried) {
            if last_failure != Some(error.kind()) {
                tracing::warn!("peer {} is left out for now: {}", peer.address, why(&error));
            }
            last_failure = Some(error.kind());
            drop(untried.take());
            let mut state = peer.state.lock();
            state.contact = None;
            peer.wake.wait_for(&mut state, POLL);
        }
    }

    /// Has those that do not answer tried again now.
    pub fn look_again(&self) {
        let silent = self
            .peers
            .iter()
            .filter(|peer| peer.state.lock().contact.is_none());
        for peer in silent {
            peer.wake.notify_one();
        }
    }

    fn call(&self, at: SocketAddr, deadline: Instant) -> io::Result<(Channel, Member)> {
        Channel::call(
            TcpStream::connect_timeout(&at, PATIENCE / 2)?,
            &self.key,
            deadline,
        )
    }

    /// Tries each of the addresses that a peer's name stands for.
    fn reach(&self, peer: &Peer) -> io::Result<(SocketAddr, Channel, Member)> {
        let mut failure = ErrorKind::NotFound.into();
        for at in peer.address.to_socket_addrs()? {
            match self.call(at, Instant::now() + PATIENCE) {
                Ok((channel, member)) => return Ok((at, channel, member)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Keeps a peer's inventory fresh until that fails. `Ok` if the address is our own.
    fn watch(&self, peer: &Peer, untried: &mut Option<Sender<()>>) -> io::Result<()> {
        let (at, mut channel, member) = self.reach(peer)?;
        let mut last = [0; 32];
        while Some(member) != self.us {
            let deadline = Instant::now() + PATIENCE;
            channel.send(&encode(&Question::Inventory(last)), deadline)?;
            let answer = channel.receive(MOST_PACKS * 20 + 10, deadline)?;
            if !answer.is_empty() {
                last = blake3::hash(&answer).into();
                let inventory = postcard::from_bytes(&answer).map_err(io::Error::other)?;
                let contact = &mut peer.state.lock().contact;
                let idle = contact.take().map(|old| old.idle).unwrap_or_default();
                *contact = Some(Contact {
                    at,
                    member,
                    inventory,
                    idle,
                });
            }
            drop(untried.take());
            thread::sleep(POLL);
        }
        Ok(())
    }

    /// `None` if the peer does not have them after all.
    fn ask(&self, peer: &Peer, first: Block, len: u64, may_download: bool) -> Option<Vec<u8>> {
        let deadline = Instant::now() + PATIENCE;
        let mut state = peer.state.lock();
        let contact = state.contact.as_mut()?;
        let at = contact.at;
        let idle = contact.take_idle();
        drop(state);

        let exchange = || {
            let mut channel = match idle {
                Some(channel) => channel,
                None => self.call(at, deadline)?.0,
            };
            let question = Question::Blocks {
                pack: first.pack,
                first: first.number,
                len,
                may_download,
            };
            channel.send(&encode(&question), deadline)?;
            channel
                .receive(len as usize, deadline)
                .map(|bytes| (channel, bytes))
        };
        let exchanged = exchange();
        let mut state = peer.state.lock();
        match exchanged {
            Ok((channel, bytes)) => {
                if let Some(contact) = &mut state.contact
                    && contact.idle.len() < MOST_IDLE
                {
                    contact.idle.push((channel, Instant::now()));
                }
                (bytes.len() as u64 == len).then_some(bytes)
            }
            Err(error) => {
                if state.usable().is_some() {
                    tracing::warn!(
                        "peer {} is left out for {PENALTY:?}: {}",
                        peer.address,
                        why(&error)
                    );
                }
                state.shunned_until = Some(Instant::now() + PENALTY);
                None
            }
        }
    }
}

impl Contact {
    fn take_idle(&mut self) -> Option<Channel> {
        // The other end closes them after a while.
        self.idle.retain(|(_, used)| used.elapsed() < 2 * PATIENCE);
        self.idle.pop().map(|(channel, _)| channel)
    }

    fn holds(&self, first: Block, len: u64) -> bool {
        let bits = self.inventory.get(&first.pack).copied().unwrap_or(0);
        let mut numbers = first.number..first.number + len.div_ceil(BLOCK);
        numbers.all(|number| number < 64 && bits & (1 << number) != 0)
    }
}

impl State {
    fn usable(&self) -> Option<&Contact> {
        self.contact.as_ref().filter(|_| {
            self.shunned_until
                .is_none_or(|until| until < Instant::now())
        })
    }
}

impl Peers for Client {
    fn fetch(&self, first: Block, len: u64, may_delegate: bool) -> Option<Vec<u8>> {
        let rank = |member: Member| {
            *blake3::hash(&encode(&(member, first.pack, first.number / RUN))).as_bytes()
        };
        // Of those that hold it, or else of all, the one with the highest rank for this group.
        let scored = self.peers.iter().filter_map(|peer| {
            peer.state
                .lock()
                .usable()
                .map(|contact| ((contact.holds(first, len), rank(contact.member)), peer))
        });
        let ((is_held, best), peer) = scored.max_by_key(|(score, _)| *score)?;
        let is_owner = may_delegate && self.us.is_none_or(|us| rank(us) < best);
        if is_held || is_owner {
            self.ask(peer, first, len, !is_held)
        } else {
            None
        }
    }

    fn count(&self) -> u64 {
        self.peers
            .iter()
            .filter(|peer| peer.state.lock().usable().is_some())
            .count() as u64
    }
}

fn why(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => {
            "it hung up; if it is mounted, check that it has the same secret and store".into()
        }
        ErrorKind::WouldBlock | ErrorKind::TimedOut => "it is too slow".into(),
        _ => text::cause(error),
    }
}
