//! The stream through a login, which ends when the other machine falls silent.
//!
//! After the greetings, each side sends what it is given in packets, and an empty one when it has had
//! nothing to send for a while. Threads of the line's own do that, so an end may be busy for any time.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};

use super::error::{Error, Result, expect};
use super::message::Message;
use super::wire::{self, Link};

/// A line that is silent for this long is dead.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// Silence is counted in so many ticks, and not by the clock: a process that was stopped has only not
/// listened. An idle side sends one packet in each.
const TICKS: u32 = 12;
/// Until the greeting, ssh may be asking its user for a password.
const TICKS_TO_LOG_IN: u32 = 10 * TICKS;
const PACKET: usize = 64 << 10;

/// One side of a line.
pub struct Line {
    /// What is written here can be read from the other side's. It ends when the line does.
    pub stream: UnixStream,
    watch: Arc<Watch>,
    /// Has a message once nothing more can be sent.
    sending_has_ended: Receiver<()>,
    /// Dropping it ends the watch.
    _watching: Sender<()>,
}

/// What the line's threads share.
struct Watch {
    /// The other end of [`Line::stream`].
    inside: UnixStream,
    is_greeted: AtomicBool,
    /// Whether the other side's bytes are being waited for. While this side has no room for them, or
    /// after their end, the only sign of life is that its own are taken.
    is_listening: AtomicBool,
    silent_ticks: AtomicU32,
    is_dead: AtomicBool,
}

impl Line {
    /// The command's side.
    pub fn call(
        from: impl Read + Send + 'static,
        to: impl Write + Send + 'static,
        patience: Duration,
    ) -> io::Result<Line> {
        Line::start(from, to, patience, false)
    }

    /// The side of `serve`. A caller of another version is told so.
    pub fn answer(
        from: impl Read + Send + 'static,
        mut to: impl Write + Send + 'static,
        patience: Duration,
    ) -> Result<Line> {
        let Link {
            mut input,
            mut output,
        } = Link::new(from, &mut to);
        let first = input.receive().inspect_err(|error| {
            if let Error::Version { .. } = error {
                output.tell(error);
            }
        })?;
        expect(matches!(first, Message::Hello(_)), "no hello")?;
        drop(output);
        to.write_all(wire::greeting().as_bytes())?;
        Ok(Line::start(input.into_rest(), to, patience, true)?)
    }

    /// Whether it was given up because of the other side's silence.
    pub fn is_dead(&self) -> bool {
        self.watch.is_dead.load(SeqCst)
    }

    /// Returns once all that was written has been sent, or cannot be.
    pub fn hang_up(self) {
        let _ = self.stream.shutdown(Shutdown::Write);
        let _ = self.sending_has_ended.recv();
    }

    /// No thread is waited for, since on a dead line they are stuck until the login ends.
    fn start(
        from: impl Read + Send + 'static,
        mut to: impl Write + Send + 'static,
        patience: Duration,
        is_greeted: bool,
    ) -> io::Result<Line> {
        let (stream, inside) = UnixStream::pair()?;
        let tick = patience / TICKS;
        inside.set_read_timeout(Some(tick))?;
        let watch = Arc::new(Watch {
            inside,
            is_greeted: is_greeted.into(),
            is_listening: true.into(),
            silent_ticks: 0.into(),
            is_dead: false.into(),
        });
        let (ended, sending_has_ended) = channel::unbounded();
        let (_watching, dropped) = channel::bounded(0);
        let has_died = ended.clone();
        watch.spawn(move |watch| {
            let _ = watch.receive(from);
            let _ = watch.inside.shutdown(Shutdown::Write);
        })?;
        watch.spawn(move |watch| {
            if is_greeted || say_hello(&mut to).is_ok() {
                let _ = watch.send(to);
            }
            let _ = watch.inside.shutdown(Shutdown::Read);
            let _ = ended.send(());
        })?;
        watch.spawn(move |watch| {
            while dropped.recv_timeout(tick) == Err(RecvTimeoutError::Timeout) {
                if watch.is_last_tick() {
                    watch.is_dead.store(true, SeqCst);
                    let _ = watch.inside.shutdown(Shutdown::Both);
                    let _ = has_died.send(());
                    return;
                }
            }
        })?;
        Ok(Line {
            stream,
            watch,
            sending_has_ended,
            _watching,
        })
    }
}

fn say_hello(to: impl Write) -> Result<()> {
    let mut output = Link::new(io::empty(), to).output;
    output.send(&Message::Hello([0; 3]))?;
    output.flush()
}

impl Watch {
    fn spawn(self: &Arc<Self>, work: impl FnOnce(&Watch) + Send + 'static) -> io::Result<()> {
        let watch = self.clone();
        let thread = thread::Builder::new().name("line".into());
        thread.spawn(move || work(&watch)).map(drop)
    }

    fn is_last_tick(&self) -> bool {
        let most = match self.is_greeted.load(SeqCst) {
            true => TICKS,
            false => TICKS_TO_LOG_IN,
        };
        self.silent_ticks.fetch_add(1, SeqCst) >= most
    }

    /// Passes a packet's bytes on as they come, so that a break loses none that have arrived.
    fn receive(&self, from: impl Read) -> io::Result<()> {
        let mut from = BufReader::with_capacity(4 * PACKET, Listener(from, self));
        let mut inside = &self.inside;
        if !self.is_greeted.load(SeqCst) {
            let greeting = wire::first_line(&mut from)?;
            if greeting != wire::greeting().as_bytes() {
                // The stream's user finds out what has answered.
                return inside.write_all(&greeting);
            }
            self.is_greeted.store(true, SeqCst);
        }
        loop {
            let mut len = [0; 4];
            from.read_exact(&mut len)?;
            let mut packet = from.by_ref().take(u32::from_le_bytes(len).into());
            while let bytes @ [_, ..] = packet.fill_buf()? {
                let len = bytes.len();
                inside.write_all(bytes)?;
                packet.consume(len);
            }
        }
    }

    fn send(&self, mut to: impl Write) -> io::Result<()> {
        let mut packet = vec![0; 4 + PACKET];
        loop {
            let len = match (&self.inside).read(&mut packet[4..]) {
                Ok(0) => return Ok(()),
                Ok(len) => len,
                Err(error) => match error.kind() {
                    // A far end that cannot be heard is not kept waiting.
                    ErrorKind::WouldBlock if !self.is_greeted.load(SeqCst) => continue,
                    ErrorKind::WouldBlock | ErrorKind::Interrupted => 0,
                    _ => return Err(error),
                },
            };
            packet[..4].copy_from_slice(&(len as u32).to_le_bytes());
            to.write_all(&packet[..4 + len])?;
            if !self.is_listening.load(SeqCst) {
                self.silent_ticks.store(0, SeqCst);
            }
        }
    }
}

/// Tells the watch when the other side is waited for, and when it is heard.
struct Listener<'a, R>(R, &'a Watch);

impl<R: Read> Read for Listener<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Listener(from, watch) = self;
        watch.is_listening.store(true, SeqCst);
        let read = from.read(buffer);
        watch.is_listening.store(false, SeqCst);
        watch.silent_ticks.store(0, SeqCst);
        read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BRIEF: Duration = Duration::from_secs(1);
    /// More than all buffers on the way hold.
    const MUCH: usize = 8 << 20;

    /// Takes so many bytes, and then hangs.
    struct Stalling<W>(W, usize);

    impl<W: Write> Write for Stalling<W> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if self.1 == 0 {
                thread::sleep(Duration::MAX);
            }
            let len = self.0.write(&bytes[..bytes.len().min(self.1)])?;
            self.1 -= len;
            Ok(len)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    /// Both sides of a line that stalls after `most` bytes in each direction.
    fn line(most: usize) -> [Line; 2] {
        let [(from_caller, to_server), (from_server, to_caller)] =
            [(); 2].map(|()| io::pipe().unwrap());
        // Neither side is to learn that the other has stopped reading.
        std::mem::forget([&from_caller, &from_server].map(|it| it.try_clone().unwrap()));
        [
            Line::call(from_server, Stalling(to_server, most), BRIEF).unwrap(),
            Line::answer(from_caller, Stalling(to_caller, most), BRIEF).unwrap(),
        ]
    }

    #[test]
    fn sides_that_neither_read_nor_write_for_long_keep_the_line() {
        let [caller, server] = line(usize::MAX);
        let sent: Vec<u8> = (0..MUCH).map(|at| (at % 251) as u8).collect();
        thread::sleep(2 * BRIEF);
        let mut received = Vec::new();
        thread::scope(|scope| {
            scope.spawn(|| {
                (&caller.stream).write_all(&sent).unwrap();
                caller.stream.shutdown(Shutdown::Write).unwrap();
            });
            thread::sleep(2 * BRIEF);
            (&server.stream).read_to_end(&mut received).unwrap();
        });
        assert!(received == sent);
        thread::sleep(2 * BRIEF);
        (&server.stream).write_all(b"closed").unwrap();
        server.hang_up();
        assert_eq!(io::read_to_string(&caller.stream).unwrap(), "closed");
        assert!(!caller.is_dead());
    }

    #[test]
    fn silence_ends_a_read_on_both_sides() {
        for side in line(40) {
            assert_eq!(io::read_to_string(&side.stream).unwrap(), "");
            assert!(side.is_dead());
            side.hang_up();
        }
    }

    #[test]
    fn silence_ends_a_write_even_if_nothing_is_being_read() {
        thread::scope(|scope| {
            for side in line(MUCH / 16) {
                scope.spawn(move || {
                    assert!((&side.stream).write_all(&vec![0; MUCH]).is_err());
                    assert!(side.is_dead());
                });
            }
        });
    }
}
