//! Messages on a stream: a line of greeting, and then each one after its length.

use std::io::{BufRead, BufReader, BufWriter, ErrorKind, Read, Write};

use super::error::{Error, Failure, OUT_OF_TURN, Result, expect};
use super::message::{LONGEST, Message, Opening};

/// The one version of the protocol that we speak.
const VERSION: u32 = 2;
const GREETING: &str = "dedupfs transfer ";
const BUFFER: usize = 256 << 10;

/// The line that each direction starts with.
pub(super) fn greeting() -> String {
    format!("{GREETING}{VERSION}\n")
}

/// As much of a stream as may be its greeting.
pub(super) fn first_line(stream: impl BufRead) -> std::io::Result<Vec<u8>> {
    let mut line = Vec::new();
    stream.take(32).read_until(b'\n', &mut line)?;
    Ok(line)
}

/// The messages that come in, with a count of their bytes.
pub struct Input<R> {
    reader: BufReader<R>,
    frame: Vec<u8>,
    pub bytes: u64,
}

/// The messages that go out, with a count of their bytes.
pub struct Output<W: Write> {
    writer: BufWriter<W>,
    frame: Vec<u8>,
    pub bytes: u64,
}

/// Both directions of a stream.
pub struct Link<R, W: Write> {
    pub input: Input<R>,
    pub output: Output<W>,
}

impl<R: Read, W: Write> Link<R, W> {
    pub fn new(reader: R, writer: W) -> Link<R, W> {
        let reader = BufReader::with_capacity(BUFFER, reader);
        let writer = BufWriter::with_capacity(BUFFER, writer);
        Link {
            input: Input {
                reader,
                frame: Vec::new(),
                bytes: 0,
            },
            output: Output {
                writer,
                frame: Vec::new(),
                bytes: 0,
            },
        }
    }

    pub fn send(&mut self, message: &Message) -> Result<()> {
        self.output.send(message)
    }

    /// Tells an end its part.
    pub fn open(&mut self, opening: Opening) -> Result<()> {
        self.send(&Message::Open(opening))?;
        self.output.flush()
    }

    /// The part that the command asks this end to play.
    pub fn receive_opening(&mut self) -> Result<Opening> {
        match self.receive()? {
            Message::Open(opening) => Ok(opening),
            _ => Err(OUT_OF_TURN),
        }
    }

    /// What was sent goes out before this waits.
    pub fn receive(&mut self) -> Result<Message> {
        if !self.input.has_a_message() {
            self.output.flush()?;
        }
        self.input.receive()
    }
}

impl<R: Read> Input<R> {
    /// Whether one can be received without waiting.
    pub fn has_a_message(&self) -> bool {
        let buffered = self.reader.buffer().split_first_chunk();
        buffered.is_some_and(|(len, rest)| u32::from_le_bytes(*len) as usize <= rest.len())
    }

    pub fn receive(&mut self) -> Result<Message> {
        if self.bytes == 0 {
            self.read_greeting()?;
        }
        let mut len = [0; 4];
        self.reader.read_exact(&mut len)?;
        let len = u32::from_le_bytes(len) as usize;
        expect(len <= LONGEST, "a message that is too long")?;
        self.frame.resize(len, 0);
        self.reader.read_exact(&mut self.frame)?;
        self.bytes += 4 + len as u64;
        match postcard::take_from_bytes(&self.frame) {
            Ok((message, [])) => Ok(message),
            _ => Err(Error::Malformed("a message that cannot be read")),
        }
    }

    fn read_greeting(&mut self) -> Result<()> {
        let line = first_line(&mut self.reader)?;
        self.bytes += line.len() as u64;
        let version = line
            .strip_prefix(GREETING.as_bytes())
            .and_then(|it| it.strip_suffix(b"\n"));
        match version.and_then(|version| str::from_utf8(version).ok()?.parse::<u32>().ok()) {
            Some(VERSION) => Ok(()),
            Some(there) => Err(Error::Version {
                here: VERSION,
                there,
            }),
            _ if greeting().as_bytes().starts_with(&line) => {
                Err(Error::Link(ErrorKind::UnexpectedEof.into()))
            }
            _ => Err(Error::Stranger),
        }
    }

    /// The stream itself, for what is no message.
    pub(super) fn stream(&mut self) -> &mut BufReader<R> {
        &mut self.reader
    }

    /// What has been read and not taken yet, followed by the rest of the stream.
    pub fn into_rest(self) -> impl Read {
        self.reader
    }
}

impl<W: Write> Output<W> {
    pub fn send(&mut self, message: &Message) -> Result<()> {
        if self.bytes == 0 {
            let greeting = greeting();
            self.writer.write_all(greeting.as_bytes())?;
            self.bytes += greeting.len() as u64;
        }
        self.frame.clear();
        self.frame = postcard::to_extend(message, std::mem::take(&mut self.frame))
            .map_err(|_| crate::store::Error::Bug)?;
        if self.frame.len() > LONGEST {
            return Err(Failure::TooLong.into());
        }
        self.writer
            .write_all(&(self.frame.len() as u32).to_le_bytes())?;
        self.writer.write_all(&self.frame)?;
        self.bytes += 4 + self.frame.len() as u64;
        Ok(())
    }

    /// Says why this end gives up, if the other can still hear it.
    pub fn tell(&mut self, error: &Error) {
        let message = match error {
            Error::Link(_) => return,
            // It is printed at the other end, where here and there change places.
            &Error::Version { here, there } => Message::OtherVersion(
                Error::Version {
                    here: there,
                    there: here,
                }
                .to_string(),
            ),
            Error::Failed(failure) => Message::Failed(failure.clone()),
            error => Message::Failed(Failure::Other(error.to_string())),
        };
        let _ = self.send(&message).and_then(|()| self.flush());
    }

    /// The stream itself, for what is no message.
    pub(super) fn stream(&mut self) -> &mut BufWriter<W> {
        &mut self.writer
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.writer.flush()?)
    }
}
