//! Keys: byte strings that sort as their parts do, and know the type of their value.

use std::marker::PhantomData;

use smallvec::SmallVec;

/// A key as it is stored, starting with the number of its table.
pub type RawKey = SmallVec<[u8; 16]>;

/// A key's first byte. Each is a redb table of its own, so that its new keys arrive at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    /// Single rows: totals, counters and the place of the log.
    State,
    /// Everything that a user sees, by inode number.
    Tree,
    Chunks,
    Packs,
    /// Lists of work to do, and counts that are no part of the tree.
    Lists,
}

impl Table {
    pub const ALL: [Table; 5] = [
        Table::State,
        Table::Tree,
        Table::Chunks,
        Table::Packs,
        Table::Lists,
    ];

    pub(super) fn name(self) -> &'static str {
        ["state", "tree", "chunks", "packs", "lists"][self as usize]
    }
}

/// The first part of every key in [`Table::State`].
#[derive(Clone, Copy)]
pub enum State {
    Checkpoint,
    Chunks,
    Files,
    MetadataBackup,
    NextChunk,
    Repair,
    LastNumber,
    Journal,
    Packs,
    PendingCounts,
    Upgrade,
    Optimization,
    DeadParts,
    Protection,
    Health,
    Scrub,
    LostChunks,
    UnfinishedRestore,
    TrimmedSnapshots,
    IndexedSnapshots,
}

/// The first part of every key in [`Table::Lists`].
#[derive(Clone, Copy)]
pub enum List {
    UnusedChunks,
    Orphans,
    FragmentedSegments,
    SharedSegmentCounts,
    Pages,
    UnreferencedPages,
    Transfers,
    Received,
    PackCatalog,
    OpenPacks,
    SparsePacks,
    SmallPacks,
    QuarantinedPacks,
    PendingCounts,
    DamagedChunks,
    BaseOnlyChunks,
    Dependents,
    BackupBacklog,
    UnfinishedPages,
    OptimizedPacks,
    RandomlyReadPacks,
    DeadParts,
    ParityFiles,
    SuspectFiles,
    SnapshotNames,
}

/// The key of a row that holds a `V`, or the common start of many such keys.
pub struct Key<V>(RawKey, PhantomData<fn() -> V>);

impl<V> Key<V> {
    pub fn new(table: Table) -> Key<V> {
        Key(RawKey::from_slice(&[table as u8]), PhantomData)
    }

    pub fn state(row: State) -> Key<V> {
        Key::new(Table::State).with(&[row as u8])
    }

    pub fn list(list: List) -> Key<V> {
        Key::new(Table::Lists).with(&[list as u8])
    }

    /// Adds a number: a byte for its length, then its bytes without leading zeros.
    pub fn at(&self, number: u64) -> Key<V> {
        let skipped = number.leading_zeros() as usize / 8;
        let mut key = self.with(&[8 - skipped as u8]);
        key.0.extend_from_slice(&number.to_be_bytes()[skipped..]);
        key
    }

    pub fn with(&self, bytes: &[u8]) -> Key<V> {
        // This copies the bytes at once, where `clone` takes them one by one.
        let mut key = RawKey::from_slice(&self.0);
        key.extend_from_slice(bytes);
        Key(key, PhantomData)
    }

    /// The same key, to read its value as another type.
    pub(super) fn holding<W>(&self) -> Key<W> {
        Key(self.0.clone(), PhantomData)
    }

    pub fn raw(&self) -> &RawKey {
        &self.0
    }

    /// The first key past all that start with this one.
    pub fn end(&self) -> RawKey {
        let mut end = self.0.clone();
        while end.last() == Some(&u8::MAX) {
            end.pop();
        }
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        end
    }
}

/// Takes a number that [`Key::at`] wrote off the front of `bytes`.
pub fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let (&len, rest) = bytes.split_first().filter(|(len, _)| **len <= 8)?;
    let (digits, rest) = rest.split_at_checked(len.into())?;
    *bytes = rest;
    Some(
        digits
            .iter()
            .fold(0, |number, &digit| number << 8 | u64::from(digit)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_sort_as_their_keys_and_read_back() {
        let numbers = [0, 1, 255, 256, 65_535, 1 << 40, u64::MAX];
        let keys = numbers.map(|number| Key::<()>::new(Table::Tree).at(number));
        assert!(keys.windows(2).all(|pair| pair[0].end() <= *pair[1].raw()));
        assert_eq!(
            keys.map(|key| take_number(&mut &key.raw()[1..]).unwrap()),
            numbers
        );
    }
}
