//! Keeps track of the peers, and chooses which to ask for a block.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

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
    bell: Condvar,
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
            bell: Condvar::new(),
        };
        Arc::new(Client {
            key,
            us,
            peers: addresses.iter().map(peer).collect(),
        })
    }

    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        let (tried, all_tried) = crossbeam::channel::bounded::<()>(0);
        for number in 0..self.peers.len() {
            let (client, mut tried) = (self.clone(), Some(tried.clone()));
            thread::Builder::new()
                .name("peer-watch".into())
                .spawn(move || {
                    let (peer, mut last_failure) = (&client.peers[number], None);
                    while let Err(error) = client.watch(peer, &mut || drop(tried.take())) {
                        if last_failure.replace(error.kind()) != Some(error.kind()) {
                            tracing::warn!(
                                "peer {} is left out for now: {}",
                                peer.address,
                                why(&error)
                            );
                        }
                        tried.take();
                        let mut state = peer.state.lock();
                        state.contact = None;
                        peer.bell.wait_for(&mut state, POLL);
                    }
                })?;
        }
        drop(tried);
        let _ = all_tried.recv_timeout(PATIENCE);
        Ok(())
    }

    /// Has those that do not answer tried again now.
    pub fn look_again(&self) {
        let silent = self
            .peers
            .iter()
            .filter(|peer| peer.state.lock().contact.is_none());
        silent.for_each(|peer| _ = peer.bell.notify_one());
    }

    fn call(&self, at: SocketAddr, deadline: Instant) -> io::Result<(Channel, Member)> {
        Channel::call(
            TcpStream::connect_timeout(&at, PATIENCE / 2)?,
            &self.key,
            deadline,
        )
    }

    /// Keeps a peer's inventory fresh until that fails. `Ok` if the address is our own.
    fn watch(&self, peer: &Peer, on_contact: &mut dyn FnMut()) -> io::Result<()> {
        let mut called = Err(ErrorKind::NotFound.into());
        for at in peer.address.to_socket_addrs()? {
            called =
                called.or_else(|_| self.call(at, Instant::now() + PATIENCE).map(|it| (at, it)));
        }
        let ((at, (mut channel, member)), mut last) = (called?, [0; 32]);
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
            on_contact();
            thread::sleep(POLL);
        }
        Ok(())
    }

    /// `None` if the peer does not have them after all.
    fn ask(&self, peer: &Peer, first: Block, len: u64, may_download: bool) -> Option<Vec<u8>> {
        let deadline = Instant::now() + PATIENCE;
        let (at, idle) = peer.state.lock().contact.as_mut().map(|contact| {
            // The other end closes them after a while.
            contact
                .idle
                .retain(|(_, used)| used.elapsed() < 2 * PATIENCE);
            (contact.at, contact.idle.pop())
        })?;
        let exchange = || {
            let mut channel =
                idle.map_or_else(|| self.call(at, deadline).map(|it| it.0), |it| Ok(it.0))?;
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
        let (exchanged, mut state) = (exchange(), peer.state.lock());
        match exchanged {
            Ok((channel, bytes)) => {
                let contact = state
                    .contact
                    .as_mut()
                    .filter(|it| it.idle.len() < MOST_IDLE);
                contact
                    .into_iter()
                    .zip([channel])
                    .for_each(|(it, channel)| it.idle.push((channel, Instant::now())));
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
        let holds = |contact: &Contact| {
            let has = contact.inventory.get(&first.pack).copied().unwrap_or(0);
            (first.number..first.number + len.div_ceil(BLOCK))
                .all(|it| it < 64 && has >> it & 1 == 1)
        };
        // Of those that hold it, or else of all, the one with the highest rank for this group.
        let scored = self.peers.iter().filter_map(|peer| {
            peer.state
                .lock()
                .usable()
                .map(|contact| ((holds(contact), rank(contact.member)), peer))
        });
        let ((is_held, best), peer) = scored.max_by_key(|(score, _)| *score)?;
        let is_owner = may_delegate && self.us.is_none_or(|us| rank(us) < best);
        (is_held || is_owner).then(|| self.ask(peer, first, len, !is_held))?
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
