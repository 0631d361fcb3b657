//! Turns a chunk into a record's payload and back.

use std::cell::RefCell;

use serde::{Deserialize, Serialize};
use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use super::pack::record::MAX_RECORD;
use super::{Compression, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Codec {
    Raw,
    /// One zstd frame. That of a difference has the chunk's bases as its prefix.
    Zstd,
}

thread_local! {
    static ENCODER: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECODER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
    static PREFIX: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The chunk compressed alone, or `None` where that does not help.
pub fn compress(bytes: &[u8], compression: Compression) -> Result<Option<Vec<u8>>> {
    let Compression::Zstd(level) = compression else { return Ok(None) };
    let frame = encode(bytes, &[], level)?;
    Ok((frame.len() < bytes.len() - bytes.len() / 64).then_some(frame))
}

/// The chunk compressed against its bases. The most similar one should come last.
pub fn difference(bytes: &[u8], bases: &[&[u8]], compression: Compression) -> Result<Vec<u8>> {
    let level = match compression {
        Compression::Zstd(level) => level,
        Compression::None => Compression::DEFAULT_LEVEL,
    };
    with_prefix(bases, |prefix| encode(bytes, prefix, level))
}

/// `None` unless the frame holds exactly `size` bytes.
pub fn decode(frame: &[u8], bases: &[&[u8]], size: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(size.min(MAX_RECORD));
    let decoded = with_prefix(bases, |prefix| {
        DECODER.with_borrow_mut(|decoder| decoder.decompress_using_dict(&mut bytes, frame, prefix))
    });
    (decoded == Ok(size)).then_some(bytes)
}

/// The prefix starts with a zero byte, so that zstd never takes it for a trained dictionary.
fn with_prefix<T>(bases: &[&[u8]], work: impl FnOnce(&[u8]) -> T) -> T {
    PREFIX.with_borrow_mut(|prefix| {
        prefix.clear();
        prefix.extend((!bases.is_empty()).then_some(0));
        bases.iter().for_each(|base| prefix.extend_from_slice(base));
        work(prefix)
    })
}

fn encode(bytes: &[u8], prefix: &[u8], level: i32) -> Result<Vec<u8>> {
    // The low levels' own tables and windows are too small to reach all of a prefix. Zero leaves
    // the choice to zstd.
    let reach = (prefix.len() + bytes.len()).next_power_of_two().ilog2().max(10);
    let (window, table) = match prefix.is_empty() {
        true => (0, 0),
        false => (reach, if level <= 2 { reach - 3 } else { 0 }),
    };
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(bytes.len()));
    ENCODER
        .with_borrow_mut(|encoder| {
            encoder.set_parameter(CParameter::CompressionLevel(level))?;
            encoder.set_parameter(CParameter::ContentSizeFlag(false))?;
            encoder.set_parameter(CParameter::WindowLog(window))?;
            encoder.set_parameter(CParameter::HashLog(table))?;
            encoder.compress_with_prefix(&mut frame, bytes, prefix)
        })
        .map_err(|code| {
            tracing::error!("zstd failed: {}", zstd_safe::get_error_name(code));
            Error::Bug
        })?;
    frame.shrink_to_fit();
    Ok(frame)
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
        let frame = difference(&chunk, &[&base], Compression::Zstd(1)).unwrap();
        assert!(frame.len() < 100, "{} bytes", frame.len());
        assert_eq!(decode(&frame, &[&base], chunk.len()), Some(chunk));
        assert_eq!(decode(&frame, &[&base], 1000), None);
    }
}
