//! Pages: runs of sorted rows. A page holds the keys from its first to the next page's.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_bytes::Bytes;

use crate::base::{Error, Result};
use crate::meta::{RawKey, Rows, Table, encode};
use crate::s3::bundle::Blob;

/// What a row of the manifest lists. It is the first byte of the row's key.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Section {
    Packs,
    Bundles,
    Retired,
    RowPages,
    Leaves,
    Branches,
    Top,
}

/// A list of pages, and what they hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    /// The store's rows.
    Rows,
    /// The manifest's packs, bundles, retired objects and pages of the store's rows.
    Leaves,
    /// The list of the leaves.
    Branches,
    /// The list of the branches, which is always one page.
    Top,
}

/// A range of keys, and the blob that holds its rows.
#[derive(Clone, PartialEq, Eq)]
pub struct RowPage {
    pub first: RawKey,
    pub end: RawKey,
    pub blob: Blob,
}

impl Level {
    pub(super) fn listed_in(self) -> Section {
        match self {
            Level::Rows => Section::RowPages,
            Level::Leaves => Section::Leaves,
            Level::Branches => Section::Branches,
            Level::Top => Section::Top,
        }
    }

    /// The first bytes of the keys in its pages. Each starts a page, whose first key is that byte.
    pub(super) fn tables(self) -> Range<u8> {
        match self {
            Level::Rows => 0..Table::ALL.len() as u8,
            Level::Leaves => 0..Section::Leaves as u8,
            Level::Branches => Section::Leaves as u8..Section::Branches as u8,
            Level::Top => Section::Branches as u8..Section::Top as u8,
        }
    }

    /// A page of twice this size is split, and one under a quarter of it joins the next.
    pub(super) fn page_size(self) -> usize {
        match self {
            Level::Rows => 16 << 10,
            Level::Leaves | Level::Branches => 4 << 10,
            Level::Top => usize::MAX / 2,
        }
    }
}

impl Section {
    pub fn key(self, rest: &[u8]) -> RawKey {
        let mut key = RawKey::from_slice(&[self as u8]);
        key.extend_from_slice(rest);
        key
    }

    pub fn end(self) -> RawKey {
        RawKey::from_slice(&[self as u8 + 1])
    }
}

impl RowPage {
    pub fn keys(&self) -> Range<&[u8]> {
        &self.first..&self.end
    }
}

pub(super) fn encode_row(key: &[u8], value: &[u8]) -> Vec<u8> {
    encode(&(Bytes::new(key), Bytes::new(value)))
}

pub(super) fn malformed() -> Error {
    Error::metadata("a page in its bucket is malformed")
}

/// The rows in the bytes of a page that covers `keys`.
pub fn decode_rows<'a>(
    mut bytes: &'a [u8],
    keys: Range<&[u8]>,
) -> Result<BTreeMap<&'a [u8], &'a [u8]>> {
    let mut rows = BTreeMap::new();
    while !bytes.is_empty() {
        let ((key, value), rest): ((&[u8], &[u8]), _) =
            postcard::take_from_bytes(bytes).map_err(|_| malformed())?;
        if key < keys.start || key >= keys.end {
            return Err(malformed());
        }
        rows.insert(key, value);
        bytes = rest;
    }
    Ok(rows)
}

/// The hash that a page of these rows would have.
pub fn hash_rows(rows: &dyn Rows, keys: Range<&[u8]>) -> Result<[u8; 32]> {
    let mut hasher = blake3::Hasher::new();
    rows.scan_raw(keys, &mut |key, value| {
        hasher.update(&encode_row(key, value));
        Ok(true)
    })?;
    Ok(hasher.finalize().into())
}
