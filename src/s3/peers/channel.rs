//! An encrypted connection between two mounts that know the same secret and have the same store.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use snow::{HandshakeState, TransportState};

use super::protocol::Member;

/// The shared key goes into every message, so a wrong one shows in the very first.
const PATTERN: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";
const VERSION: &[u8] = b"dedupfs peers 1";
const LONGEST_FRAME: usize = u16::MAX as usize;
const TAG: usize = 16;

/// What two mounts must share to connect.
#[derive(Clone, Copy)]
pub struct Key([u8; 32]);

impl Key {
    /// The store's salt is part of it, since two stores have packs of the same names.
    pub fn new(secret: &[u8], salt: &[u8; 16]) -> Key {
        Key(blake3::derive_key(
            "dedupfs 1 peer key",
            &[salt, secret].concat(),
        ))
    }

    fn handshake(&self, is_caller: bool) -> Result<HandshakeState, snow::Error> {
        let builder = snow::Builder::new(PATTERN.parse()?)
            .prologue(VERSION)?
            .psk(0, &self.0)?;
        if is_caller {
            builder.build_initiator()
        } else {
            builder.build_responder()
        }
    }
}

/// A connection to a peer. Each call has a deadline, which it cannot stretch by sending slowly.
pub struct Channel {
    stream: TcpStream,
    noise: TransportState,
}

fn malformed(what: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what.to_string())
}

impl Channel {
    /// Also says who has answered.
    pub fn call(stream: TcpStream, key: &Key, deadline: Instant) -> io::Result<(Channel, Member)> {
        let mut noise = key.handshake(true).map_err(malformed)?;
        let mut buffer = [0; 128];
        let mut timed = Timed(&stream, deadline);
        let len = noise.write_message(&[], &mut buffer).map_err(malformed)?;
        timed.write_frame(&buffer[..len])?;
        let len = noise
            .read_message(&timed.read_frame()?, &mut buffer)
            .map_err(malformed)?;
        let member = Member::from_le_bytes(buffer[..len].try_into().map_err(malformed)?);
        Ok((Channel::over(stream, noise)?, member))
    }

    pub fn answer(
        stream: TcpStream,
        key: &Key,
        us: Member,
        deadline: Instant,
    ) -> io::Result<Channel> {
        let mut noise = key.handshake(false).map_err(malformed)?;
        let mut buffer = [0; 128];
        let mut timed = Timed(&stream, deadline);
        noise
            .read_message(&timed.read_frame()?, &mut buffer)
            .map_err(malformed)?;
        let len = noise
            .write_message(&us.to_le_bytes(), &mut buffer)
            .map_err(malformed)?;
        timed.write_frame(&buffer[..len])?;
        Channel::over(stream, noise)
    }

    fn over(stream: TcpStream, noise: HandshakeState) -> io::Result<Channel> {
        stream.set_nodelay(true)?;
        Ok(Channel {
            stream,
            noise: noise.into_transport_mode().map_err(malformed)?,
        })
    }

    /// A message is frames, of which only the last is not full.
    pub fn send(&mut self, message: &[u8], deadline: Instant) -> io::Result<()> {
        let size = LONGEST_FRAME - TAG;
        let mut frame = vec![0; LONGEST_FRAME];
        let end = message.len().is_multiple_of(size).then_some(&[][..]);
        for part in message.chunks(size).chain(end) {
            let len = self
                .noise
                .write_message(part, &mut frame)
                .map_err(malformed)?;
            Timed(&self.stream, deadline).write_frame(&frame[..len])?;
        }
        Ok(())
    }

    pub fn receive(&mut self, most: usize, deadline: Instant) -> io::Result<Vec<u8>> {
        let mut message = Vec::new();
        loop {
            let frame = Timed(&self.stream, deadline).read_frame()?;
            let start = message.len();
            if start + frame.len() > most + TAG {
                return Err(malformed("a message is too long"));
            }
            message.resize(start + frame.len(), 0);
            let len = self
                .noise
                .read_message(&frame, &mut message[start..])
                .map_err(malformed)?;
            message.truncate(start + len);
            if frame.len() < LONGEST_FRAME {
                return Ok(message);
            }
        }
    }
}

/// A stream on which every call ends by one deadline.
struct Timed<'a>(&'a TcpStream, Instant);

impl Timed<'_> {
    fn left(&self) -> io::Result<Option<std::time::Duration>> {
        let left = self.1.saturating_duration_since(Instant::now());
        if left.is_zero() {
            Err(ErrorKind::TimedOut.into())
        } else {
            Ok(Some(left))
        }
    }

    fn write_frame(&mut self, frame: &[u8]) -> io::Result<()> {
        self.write_all(&[&(frame.len() as u16).to_be_bytes(), frame].concat())
    }

    fn read_frame(&mut self) -> io::Result<Vec<u8>> {
        let mut len = [0; 2];
        self.read_exact(&mut len)?;
        let mut frame = vec![0; u16::from_be_bytes(len).into()];
        self.read_exact(&mut frame).map(|()| frame)
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.set_read_timeout(self.left()?)?;
        self.0.read(buffer)
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.set_write_timeout(self.left()?)?;
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
