//! The rows of the new tree, gathered in any order and sent in that of their keys.

use std::collections::HashMap;
use std::ops::Range;

use parking_lot::Mutex;
use serde::Serialize;
use serde_bytes::ByteBuf;

use super::attributes::Attributes;
use super::error::Result;
use crate::base::sort::Sorter;
use crate::fs::extents::{Extent, SEGMENT, Segment, segment_numbers, segment_range, segments_of};
use crate::fs::inode::Part;
use crate::fs::{Ino, Inode, xattr};
use crate::meta::{Key, RawKey, decode, encode};
use crate::repository::Repository;
use crate::store::image::{Content, Edit};

/// The edits that a thread gathers before it takes the lock of all.
const GATHERED: usize = 1024;
/// The most edits that are sent at a time, and about their most bytes. Each sending takes a round trip.
const MOST_SENT: usize = 32 << 10;
const MOST_SENT_BYTES: usize = 4 << 20;

/// All rows so far.
pub struct AllRows {
    sorter: Mutex<Sorter<Edit>>,
    /// By directory: the names that it has counted, and whose files could not be read after that.
    missing_names: Mutex<HashMap<Ino, u64>>,
}

/// The rows that one thread has found lately.
pub struct NewRows<'a> {
    all: &'a AllRows,
    edits: Vec<Edit>,
}

/// A file, all but its extents.
pub struct NewFile {
    pub ino: Ino,
    pub inode: Inode,
    pub attributes: Attributes,
}

fn in_tree<V>(key: &Key<V>) -> RawKey {
    RawKey::from_slice(&key.raw()[1..])
}

/// Adds an edit. A range of old rows that continues the last one becomes one with it.
fn push_joined(edits: &mut Vec<Edit>, edit: Edit) {
    match (edits.last_mut().map(|last| &mut last.content), edit.content) {
        (Some(Content::OldUntil(last_end)), Content::OldUntil(end)) if *last_end == edit.key => {
            *last_end = end
        }
        (_, content) => edits.push(Edit {
            key: edit.key,
            content,
        }),
    }
}

impl AllRows {
    /// It keeps about `memory` bytes, and the rest in temporary files.
    pub fn new(memory: usize) -> AllRows {
        AllRows {
            // Each edit has as much again on the heap.
            sorter: Mutex::new(Sorter::new(memory / 2)),
            missing_names: Mutex::default(),
        }
    }

    pub fn gather(&self) -> NewRows<'_> {
        NewRows {
            all: self,
            edits: Vec::new(),
        }
    }

    pub fn note_missing_name(&self, directory: Ino) {
        *self.missing_names.lock().entry(directory).or_default() += 1;
    }

    pub fn send(&self, repository: &dyn Repository) -> Result<()> {
        let missing_names = self.missing_names.lock();
        let mut sorted = self.sorter.lock().sorted()?;
        let mut edits = Vec::new();
        let mut size = 0;
        while let Some(mut edit) = sorted.pop()? {
            size += size_of::<Edit>();
            if let Content::Row(value) = &mut edit.content {
                size += edit.key.len() + value.len();
                if let Some((ino, Part::Inode, _)) = Ino::parse_key(&edit.key)
                    && let Some(missing) = missing_names.get(&ino)
                {
                    let mut inode: Inode = decode(value)?;
                    inode.size -= missing;
                    *value = encode(&inode).into();
                }
            }
            push_joined(&mut edits, edit);
            if edits.len() == MOST_SENT || size >= MOST_SENT_BYTES || sorted.peek().is_none() {
                repository.edit(std::mem::take(&mut edits))?;
                size = 0;
            }
        }
        Ok(())
    }
}

impl NewRows<'_> {
    pub fn put<V: Serialize>(&mut self, key: &Key<V>, value: &V) -> Result<()> {
        self.push(in_tree(key), Content::Row(encode(value).into()))
    }

    /// Keeps the previous snapshot's rows in this range.
    pub fn keep<V>(&mut self, keys: Range<&Key<V>>) -> Result<()> {
        self.push(in_tree(keys.start), Content::OldUntil(in_tree(keys.end)))
    }

    /// Keeps all that the previous snapshot has of an inode.
    pub fn keep_inode(&mut self, ino: Ino) -> Result<()> {
        self.keep(&ino.inode()..&Ino(ino.0 + 1).inode())
    }

    /// `extents` are in order, and may reach across the ends of segments.
    pub fn put_file(
        &mut self,
        mut file: NewFile,
        extents: impl IntoIterator<Item = Result<Extent>>,
    ) -> Result<()> {
        let mut segment = Vec::new();
        for extent in extents {
            let extent = extent?;
            file.inode.mapped += extent.len;
            for number in segment_numbers(&(extent.offset..extent.end())) {
                if segment
                    .last()
                    .is_some_and(|last: &Extent| last.offset / SEGMENT < number)
                {
                    self.put_segment(file.ino, &mut segment)?;
                }
                segment.extend(extent.clip(&segment_range(number)));
            }
        }
        self.put_segment(file.ino, &mut segment)?;
        for (name, value) in file.attributes {
            file.inode.attribute_names += name.len() as u32 + 1;
            self.put(
                &xattr::attributes(file.ino).with(&name),
                &ByteBuf::from(value),
            )?;
        }
        self.put(&file.ino.inode(), &file.inode)
    }

    /// Passes on what has been gathered.
    pub fn flush(&mut self) -> Result<()> {
        let mut sorter = self.all.sorter.lock();
        Ok(self
            .edits
            .drain(..)
            .try_for_each(|edit| sorter.push(edit))?)
    }

    fn put_segment(&mut self, ino: Ino, extents: &mut Vec<Extent>) -> Result<()> {
        if let Some(first) = extents.first() {
            self.put(
                &segments_of(ino).at(first.offset / SEGMENT),
                &Segment::pack(extents),
            )?;
        }
        extents.clear();
        Ok(())
    }

    fn push(&mut self, key: RawKey, content: Content) -> Result<()> {
        if self.edits.len() == GATHERED {
            self.flush()?;
        }
        push_joined(&mut self.edits, Edit { key, content });
        Ok(())
    }
}
