//! Reading rows, wherever they are: in the database, in changes above it, or in a transaction.

use std::borrow::Cow;
use std::ops::Range;

use serde::de::DeserializeOwned;

use super::key::{Key, take_number};
use crate::base::{Error, Result};

/// Gets a key and its value, and says whether to go on.
pub type Visit<'a> = dyn FnMut(&[u8], &[u8]) -> Result<bool> + 'a;

/// An ordered set of rows.
pub trait Rows {
    fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>>;

    /// Visits the rows in `keys`, which lie in one table, in order. False if `visit` stopped it.
    fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool>;
}

/// Typed reads for every source of rows.
pub trait RowsExt: Rows {
    fn get<V: DeserializeOwned>(&self, key: &Key<V>) -> Result<Option<V>> {
        self.get_raw(key.raw())?
            .map(|value| decode(&value))
            .transpose()
    }

    /// Visits the rows `family.at(n)` for `n` in `numbers`, while `visit` says true.
    fn scan<V: DeserializeOwned>(
        &self,
        family: &Key<V>,
        numbers: Range<u64>,
        mut visit: impl FnMut(u64, V) -> Result<bool>,
    ) -> Result<()> {
        if numbers.is_empty() {
            return Ok(());
        }
        let from = family.at(numbers.start);
        let to = family.at(numbers.end);
        self.scan_raw(from.raw()..to.raw(), &mut |key, value| {
            let number = take_number(&mut &key[family.raw().len()..]);
            visit(
                number.ok_or_else(|| Error::metadata("a key is malformed"))?,
                decode(value)?,
            )
        })?;
        Ok(())
    }

    /// The first `most` rows that [`RowsExt::scan`] would visit.
    fn first<V: DeserializeOwned>(
        &self,
        family: &Key<V>,
        numbers: Range<u64>,
        most: usize,
    ) -> Result<Vec<(u64, V)>> {
        let mut rows = Vec::new();
        self.scan(family, numbers, |number, value| {
            rows.push((number, value));
            Ok(rows.len() < most)
        })?;
        Ok(rows)
    }

    /// The same without their values, which may be large.
    fn first_numbers<V>(
        &self,
        family: &Key<V>,
        numbers: Range<u64>,
        most: usize,
    ) -> Result<Vec<u64>> {
        // Any value decodes as a unit, and none of it is read for that.
        let rows = self.first(&family.holding::<()>(), numbers, most)?;
        Ok(rows.into_iter().map(|(number, ())| number).collect())
    }

    /// Visits every row whose key starts with `family`: the rest of its key, and its raw value.
    fn scan_all<V>(
        &self,
        family: &Key<V>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let start = family.raw().len();
        self.scan_raw(family.raw()..&family.end(), &mut |key, value| {
            visit(&key[start..], value)
        })?;
        Ok(())
    }
}

impl<R: Rows + ?Sized> RowsExt for R {}

/// Every number that a key can hold.
pub const ALL: Range<u64> = 0..u64::MAX;

pub fn decode<'a, V: serde::Deserialize<'a>>(value: &'a [u8]) -> Result<V> {
    postcard::from_bytes(value).map_err(|_| Error::metadata("a row is malformed"))
}

pub fn encode<V: serde::Serialize>(value: &V) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(96)).expect("our types all have a postcard form")
}
