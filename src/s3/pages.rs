//! The rows of all tables as pages. A page holds the keys from its first to the next page's.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::bundle::{Blob, Bundler};
use crate::meta::{Changes, RawKey, Rows, Table, encode};
use crate::store::{Error, Result};

/// A page of twice this size is split, and one under a quarter of it joins the next.
const PAGE: usize = 16 << 10;
/// Beyond this many changed keys, every page is compared with the rows.
const MOST_KEYS: usize = 128 << 10;
const END: &[u8] = &[Table::ALL.len() as u8];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    /// Each table starts a page, whose first key is the table's number alone.
    #[serde(with = "serde_bytes")]
    first: Vec<u8>,
    pub blob: Blob,
}

/// The keys whose pages are out of date.
pub enum Dirty {
    Keys(BTreeSet<RawKey>),
    All,
}

impl Default for Dirty {
    fn default() -> Dirty {
        Dirty::Keys(BTreeSet::new())
    }
}

impl Dirty {
    pub fn is_empty(&self) -> bool {
        matches!(self, Dirty::Keys(keys) if keys.is_empty())
    }

    pub fn note(&mut self, changes: &Changes) {
        self.extend(changes.iter().map(|(key, _)| key.into()));
    }

    pub fn absorb(&mut self, other: Dirty) {
        match other {
            Dirty::Keys(keys) => self.extend(keys.into_iter()),
            Dirty::All => *self = Dirty::All,
        }
    }

    fn extend(&mut self, more: impl Iterator<Item = RawKey>) {
        if let Dirty::Keys(keys) = self {
            keys.extend(more);
            if keys.len() > MOST_KEYS {
                *self = Dirty::All;
            }
        }
    }

    fn touches(&self, range: &Range<&[u8]>) -> bool {
        let Dirty::Keys(keys) = self else { return true };
        let bounds = (Bound::Included(range.start), Bound::Excluded(range.end));
        // A checkpoint adds rows of its own to the state, which pass through no commit.
        range.start[0] == Table::State as u8 || keys.range::<[u8], _>(bounds).next().is_some()
    }
}

/// Each page with its keys.
pub fn ranges(pages: &[Page]) -> impl Iterator<Item = (Range<&[u8]>, Blob)> {
    let ends = pages
        .iter()
        .skip(1)
        .map(|next| &next.first[..])
        .chain([END]);
    pages
        .iter()
        .zip(ends)
        .map(|(page, end)| (&page.first[..]..end, page.blob))
}

fn encode_row(key: &[u8], value: &[u8]) -> Vec<u8> {
    encode(&(Bytes::new(key), Bytes::new(value)))
}

pub fn decode(mut page: &[u8]) -> Result<BTreeMap<&[u8], &[u8]>> {
    let mut rows = BTreeMap::new();
    while !page.is_empty() {
        let (key, value);
        ((key, value), page) = postcard::take_from_bytes(page)
            .map_err(|_| Error::metadata("a page in its bucket is malformed"))?;
        rows.insert(key, value);
    }
    Ok(rows)
}

/// The hash that a page of these rows would have.
pub fn hash(rows: &dyn Rows, keys: Range<&[u8]>) -> Result<[u8; 32]> {
    let mut hasher = blake3::Hasher::new();
    rows.scan_raw(keys, &mut |key, value| {
        hasher.update(&encode_row(key, value));
        Ok(true)
    })?;
    Ok(hasher.finalize().into())
}

/// The pages of `rows`, which differ from the `old` ones only where they are dirty.
pub fn refresh(
    old: &[Page],
    rows: &dyn Rows,
    dirty: &Dirty,
    bundler: &mut Bundler,
) -> Result<Vec<Page>> {
    let mut cutter = Cutter {
        bundler,
        pages: Vec::new(),
        open: None,
    };
    if old.is_empty() {
        for table in Table::ALL.map(|table| table as u8) {
            cutter.rewrite(rows, &[table][..]..&[table + 1])?;
        }
    }
    for (keys, blob) in ranges(old) {
        if cutter.open.is_some() || dirty.touches(&keys) || !cutter.bundler.may_reuse(&blob) {
            cutter.rewrite(rows, keys)?;
        } else {
            cutter.pages.push(Page {
                first: keys.start.to_vec(),
                blob,
            });
        }
    }
    Ok(cutter.pages)
}

struct Cutter<'a, 'b> {
    bundler: &'a mut Bundler<'b>,
    pages: Vec<Page>,
    /// The first key and the bytes of a page that was too small to end.
    open: Option<(Vec<u8>, Vec<u8>)>,
}

impl Cutter<'_, '_> {
    fn rewrite(&mut self, rows: &dyn Rows, keys: Range<&[u8]>) -> Result<()> {
        let (mut first, mut bytes) = self
            .open
            .take()
            .unwrap_or((keys.start.to_vec(), Vec::new()));
        let ends_table = keys.end.len() == 1;
        // The key and the offset at which the page is split, if it grows enough.
        let mut middle = None;
        rows.scan_raw(keys, &mut |key, value| {
            if bytes.len() >= PAGE {
                middle.get_or_insert_with(|| (key.to_vec(), bytes.len()));
            }
            bytes.extend(encode_row(key, value));
            if let Some((key, offset)) = middle.take_if(|_| bytes.len() >= 2 * PAGE) {
                self.put(
                    std::mem::replace(&mut first, key),
                    bytes.drain(..offset).as_slice(),
                )?;
            }
            Ok(true)
        })?;
        if bytes.len() < PAGE / 4 && !ends_table {
            self.open = Some((first, bytes));
            return Ok(());
        }
        self.put(first, &bytes)
    }

    fn put(&mut self, first: Vec<u8>, bytes: &[u8]) -> Result<()> {
        self.pages.push(Page {
            first,
            blob: self.bundler.add(bytes)?,
        });
        Ok(())
    }
}
