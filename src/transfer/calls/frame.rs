//! A call or an answer on the stream: its length, its number, whether it is compressed, and its body.

use std::io::{Read, Write};

use serde::Serialize;

use crate::meta::encode;
use crate::pack::codec::{self, Compression};
use crate::transfer::error::{Error, Result, expect};

/// The encoded body of one.
pub struct Frame {
    pub number: u32,
    /// Whether the body is a zstd frame, as it is over a network.
    pub is_packed: bool,
    body: Vec<u8>,
}

impl Frame {
    pub fn of(number: u32, packs: bool, value: &impl Serialize) -> Result<Frame> {
        let mut body = encode(value);
        if packs {
            let len = (body.len() as u32).to_le_bytes();
            let packed = codec::delta(&body, &[], Compression::FASTEST)?;
            body = [&len[..], &packed.bytes].concat();
        }
        Ok(Frame {
            number,
            is_packed: packs,
            body,
        })
    }

    pub fn send(&self, stream: &mut impl Write) -> Result<()> {
        stream.write_all(&(self.body.len() as u32).to_le_bytes())?;
        stream.write_all(&self.number.to_le_bytes())?;
        stream.write_all(&[self.is_packed.into()])?;
        stream.write_all(&self.body)?;
        Ok(stream.flush()?)
    }

    /// It refuses one of over `most` bytes.
    pub fn receive(stream: &mut impl Read, most: usize) -> Result<Frame> {
        let (mut len, mut number, mut is_packed) = ([0; 4], [0; 4], [0]);
        for field in [&mut len[..], &mut number, &mut is_packed] {
            stream.read_exact(field)?;
        }
        let len = u32::from_le_bytes(len) as usize;
        expect(len <= most, TOO_LONG)?;
        let mut body = Vec::with_capacity(len);
        if stream.take(len as u64).read_to_end(&mut body)? < len {
            return Err(Error::Link(std::io::ErrorKind::UnexpectedEof.into()));
        }
        Ok(Frame {
            number: u32::from_le_bytes(number),
            is_packed: is_packed != [0],
            body,
        })
    }

    /// The body, which may have up to `most` bytes once it is decompressed.
    pub fn into_body(self, most: usize) -> Result<Vec<u8>> {
        let Some((len, packed)) = self.body.split_first_chunk().filter(|_| self.is_packed) else {
            return Ok(self.body);
        };
        let len = u32::from_le_bytes(*len) as usize;
        expect(len <= most, TOO_LONG)?;
        zstd::bulk::decompress(packed, len).map_err(|_| UNREADABLE)
    }
}

const TOO_LONG: &str = "a message that is too long";
pub const UNREADABLE: Error = Error::Malformed("a message that cannot be read");
