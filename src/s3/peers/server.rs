//! Answers other mounts.

use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use crossbeam::channel::{self, Receiver, Sender};

use super::channel::{Channel, Key};
use super::client::Client;
use super::protocol::{MOST_PACKS, Member, PATIENCE, Question};
use crate::meta::encode;
use crate::s3::packs::{Block, Fetcher};

const MOST_CONNECTIONS: usize = 128;
/// Each takes up to 4 MiB of memory.
const MOST_LOANS: usize = 6;
const IDLE: Duration = Duration::from_secs(10);
const LONGEST_QUESTION: usize = 64;

struct Server {
    fetcher: Arc<Fetcher>,
    key: Key,
    us: Member,
    client: Arc<Client>,
    /// Has an item for each loan under way.
    loans: (Sender<()>, Receiver<()>),
}

pub fn start(
    listener: TcpListener,
    fetcher: Arc<Fetcher>,
    key: Key,
    us: Member,
    client: Arc<Client>,
) -> io::Result<()> {
    let server = Arc::new(Server {
        fetcher,
        key,
        us,
        client,
        loans: channel::bounded(MOST_LOANS),
    });
    let accept = move || {
        for stream in listener.incoming() {
            match stream {
                // Each connection's thread holds the server.
                Ok(stream) if Arc::strong_count(&server) <= MOST_CONNECTIONS => {
                    let server = server.clone();
                    let _ = thread::Builder::new()
                        .name("peer".into())
                        .spawn(move || server.serve(stream));
                }
                Ok(_) => {}
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    };
    thread::Builder::new()
        .name("peers".into())
        .spawn(accept)
        .map(drop)
}

impl Server {
    fn serve(&self, stream: TcpStream) -> io::Result<()> {
        let mut channel = Channel::answer(stream, &self.key, self.us, Instant::now() + PATIENCE)?;
        // The caller may be a peer that we took for dead.
        self.client.look_again();
        loop {
            let question = channel.receive(LONGEST_QUESTION, Instant::now() + IDLE)?;
            let deadline = Instant::now() + PATIENCE;
            match postcard::from_bytes(&question).map_err(io::Error::other)? {
                Question::Inventory(last) => {
                    let inventory = encode(&self.fetcher.inventory(MOST_PACKS));
                    let has_changed = blake3::hash(&inventory) != last;
                    channel.send(if has_changed { &inventory } else { &[] }, deadline)?;
                }
                Question::Blocks {
                    pack,
                    first,
                    len,
                    may_download,
                } => {
                    self.loans
                        .0
                        .send_deadline((), deadline)
                        .map_err(io::Error::other)?;
                    let bytes = self.fetcher.lend(
                        Block {
                            pack,
                            number: first,
                        },
                        len,
                        may_download,
                    );
                    let sent = channel.send(&bytes.unwrap_or_default(), deadline);
                    let _ = self.loans.1.recv();
                    sent?;
                }
            }
        }
    }
}
