//! Turns a chunk into a record's payload and back.

mod compression;
pub mod patch;

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx, DParameter, InBuffer, OutBuffer};

pub use compression::Compression;

use crate::base::{Error, Result};

/// No payload is decoded to more than this, whatever its record claims.
const MOST_DECODED: usize = 16 << 20;

/// zstd cannot make a shorter patch than this any shorter.
const LEAST_PACKED: usize = 64;

/// How a payload is decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Codec {
    Raw,
    /// One zstd frame. That of a delta has the chunk's bases as its prefix.
    Zstd,
    Patch,
    /// One zstd frame that holds a patch, which is no longer than the chunk.
    PackedPatch,
}

/// A payload, and how it is decoded.
pub struct Encoded {
    pub codec: Codec,
    pub bytes: Vec<u8>,
}

/// The most that zstd's tables may take in one thread. Like all memory, it is the process's limit.
static MOST_TABLES: AtomicUsize = AtomicUsize::new(usize::MAX);
/// A thread keeps tables of up to this size for its next frame.
const KEPT_TABLES: usize = 16 << 20;

pub fn limit_tables(bytes: usize) {
    MOST_TABLES.store(bytes, Relaxed);
}

/// About what zstd's tables take for `len` bytes at this level.
pub fn tables_for(level: i32, len: usize) -> usize {
    match level {
        ..=9 => (3 * len).min(12 << 20),
        _ => (16 * len.next_power_of_two()).min(MOST_TABLES.load(Relaxed)),
    }
}

thread_local! {
    static ENCODER: RefCell<(CCtx<'static>, Vec<u8>)> = RefCell::new((CCtx::create(), Vec::new()));
    static DECODER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// One zstd frame of the parts, or `None` where that does not help.
pub fn compress(parts: &[&[u8]], compression: Compression) -> Result<Option<Vec<u8>>> {
    let Compression::Zstd(level) = compression else {
        return Ok(None);
    };
    let encode = |bytes: &[u8]| zstd_encode(bytes, &[], level, bytes.len() - bytes.len() / 64);
    if let [only] = parts {
        return encode(only);
    }
    JOINED.with_borrow_mut(|joined| {
        joined.clear();
        parts.iter().for_each(|part| joined.extend_from_slice(part));
        encode(joined)
    })
}

/// A chunk's own bytes or a patch, compressed alone if that helps.
pub fn alone(codec: Codec, payload: &[u8], compression: Compression) -> Result<Encoded> {
    Ok(match (codec, compress(&[payload], compression)?) {
        (Codec::Raw, Some(bytes)) => Encoded {
            codec: Codec::Zstd,
            bytes,
        },
        (Codec::Patch, Some(bytes)) => Encoded {
            codec: Codec::PackedPatch,
            bytes,
        },
        _ => Encoded {
            codec,
            bytes: payload.to_vec(),
        },
    })
}

/// The chunk compressed against its bases. The most similar one should come last.
pub fn delta(bytes: &[u8], bases: &[&[u8]], compression: Compression) -> Result<Encoded> {
    let level = match compression {
        Compression::Zstd(level) => level,
        Compression::None => Compression::DEFAULT_LEVEL,
    };
    let frame = with_prefix(bases, |prefix| {
        zstd_encode(bytes, prefix, level, usize::MAX)
    })?;
    Ok(Encoded {
        codec: Codec::Zstd,
        bytes: frame.ok_or(Error::Bug)?,
    })
}

/// A patch, compressed if that helps.
pub fn packed_patch(bytes: Vec<u8>) -> Result<Encoded> {
    match bytes.len() {
        0..LEAST_PACKED => Ok(Encoded {
            codec: Codec::Patch,
            bytes,
        }),
        _ => alone(Codec::Patch, &bytes, Compression::FASTEST),
    }
}

/// The patch that a payload holds, for a chunk of `size` bytes.
pub fn unpacked_patch(codec: Codec, payload: &[u8], size: usize) -> Option<Vec<u8>> {
    match codec {
        Codec::Patch => Some(payload.to_vec()),
        Codec::PackedPatch => Some(zstd_decode(payload, &[], size.min(MOST_DECODED))?.to_vec()),
        Codec::Raw | Codec::Zstd => None,
    }
}

/// `None` unless the payload makes exactly `size` bytes.
pub fn decode(codec: Codec, payload: &[u8], bases: &[&[u8]], size: usize) -> Option<Vec<u8>> {
    let most = size.min(MOST_DECODED);
    let bytes = match codec {
        Codec::Raw => payload.to_vec(),
        Codec::Zstd => with_prefix(bases, |prefix| zstd_decode(payload, prefix, most))?,
        Codec::Patch => patch::apply(payload, bases, most)?,
        Codec::PackedPatch => patch::apply(&zstd_decode(payload, &[], most)?, bases, most)?,
    };
    (bytes.len() == size).then_some(bytes)
}

/// The first `len` bytes of a zstd frame that needs no bases. The rest is not decoded.
pub fn decode_front(frame: &[u8], len: usize) -> Option<Vec<u8>> {
    let mut decoder = DCtx::try_create()?;
    // With no window of its own, it needs space for all of the last block that it is given.
    decoder
        .set_parameter(DParameter::StableOutBuffer(true))
        .ok()?;
    let most = len.min(MOST_DECODED) + zstd_safe::BLOCKSIZE_MAX as usize;
    let mut bytes = crate::base::bytes::buffer(most);
    let mut output = OutBuffer::around(&mut bytes);
    let (mut rest, mut next_block) = (frame, 1);
    while output.pos() < len && next_block > 0 {
        let mut input = InBuffer::around(rest.split_off(..next_block)?);
        next_block = decoder.decompress_stream(&mut output, &mut input).ok()?;
    }
    bytes.truncate(len);
    (bytes.len() == len).then_some(bytes)
}

/// The prefix starts with a zero byte, so that zstd never takes it for a trained dictionary.
fn with_prefix<T>(bases: &[&[u8]], work: impl FnOnce(&[u8]) -> T) -> T {
    JOINED.with_borrow_mut(|prefix| {
        prefix.clear();
        prefix.extend((!bases.is_empty()).then_some(0));
        bases.iter().for_each(|base| prefix.extend_from_slice(base));
        work(prefix)
    })
}

fn zstd_decode(frame: &[u8], prefix: &[u8], most: usize) -> Option<Vec<u8>> {
    let mut bytes = crate::base::bytes::buffer(most);
    DECODER
        .with_borrow_mut(|decoder| decoder.decompress_using_dict(&mut bytes, frame, prefix))
        .ok()?;
    Some(bytes)
}

/// `None` unless the frame is shorter than `limit`.
fn zstd_encode(bytes: &[u8], prefix: &[u8], level: i32, limit: usize) -> Result<Option<Vec<u8>>> {
    // The low levels' own tables and windows are too small to reach all of a prefix. Zero leaves
    // the choice to zstd.
    let reach = (prefix.len() + bytes.len())
        .next_power_of_two()
        .ilog2()
        .max(10);
    let (window, mut table) = match prefix.is_empty() {
        true => (0, 0),
        false => (reach, if level <= 2 { reach - 3 } else { 0 }),
    };
    // An entry of either table has four bytes, and the chains get two thirds of the limit.
    let mut chains = 0;
    if level > 9 && tables_for(level, 1 << reach) == MOST_TABLES.load(Relaxed) {
        chains = (MOST_TABLES.load(Relaxed) / 6).ilog2();
        table = chains - 1;
    }
    let encoded = ENCODER.with_borrow_mut(|(encoder, frame)| {
        frame.clear();
        frame.reserve(zstd_safe::compress_bound(bytes.len()));
        encoder.set_parameter(CParameter::CompressionLevel(level))?;
        encoder.set_parameter(CParameter::ContentSizeFlag(false))?;
        encoder.set_parameter(CParameter::WindowLog(window))?;
        encoder.set_parameter(CParameter::HashLog(table))?;
        encoder.set_parameter(CParameter::ChainLog(chains))?;
        let len = encoder.compress_with_prefix(frame, bytes, prefix)?;
        if encoder.sizeof() > KEPT_TABLES {
            *encoder = CCtx::create();
        }
        Ok((len < limit).then(|| frame.clone()))
    });
    encoded.map_err(|code| {
        tracing::error!("zstd failed: {}", zstd_safe::get_error_name(code));
        Error::Bug
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_base_that_starts_like_a_zstd_dictionary_is_still_just_bytes() {
        let mut base = vec![0; 200_000];
        fastrand::Rng::with_seed(1).fill(&mut base);
        base[..4].copy_from_slice(&zstd_safe::MAGIC_DICTIONARY.to_le_bytes());
        let mut chunk = base.clone();
        chunk[100_000] ^= 1;
        let Encoded { codec, bytes } = delta(&chunk, &[&base], Compression::Zstd(1)).unwrap();
        assert!(bytes.len() < 100, "{} bytes", bytes.len());
        assert_eq!(decode(codec, &bytes, &[&base], chunk.len()), Some(chunk));
        assert_eq!(decode(codec, &bytes, &[&base], 1000), None);
    }
}
