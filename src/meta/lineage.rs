//! Ties each page of the database to the page that points at it.
//!
//! A page's own check also passes an older page that is put back with its check. But redb keeps each
//! page's checksum in its parent, from the header down, though it compares them only in a repair. It
//! always reads a parent before its children. So each page that is read tells what its children must
//! be, and each that is written tells what it must be itself. That takes 8 bytes for a page of 4 KiB.
//!
//! The layouts here are those of version 3 of redb's file format.

use std::collections::HashMap;

use parking_lot::RwLock;
use twox_hash::XxHash3_128;

const PAGE: usize = 4096;
/// What is known is kept for this many neighbouring pages at a time.
const STRETCH: u64 = 128;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;
/// Flags in the header.
const SECOND_SLOT_IS_PRIMARY: u8 = 1;
const TWO_PHASE_COMMIT: u8 = 4;

/// What the pages of one open database must hold.
#[derive(Default)]
pub struct Lineage(RwLock<Table>);

#[derive(Default)]
struct Table {
    stretches: HashMap<u64, Box<[Known; STRETCH as usize]>>,
    /// The pages of each region of the file, and those of them that come before its data.
    region: u64,
    region_header: u64,
}

#[derive(Clone, Copy)]
enum Known {
    Nothing,
    /// The checksum of all that was last written to the page.
    Written(u32),
    /// What its parent says of the node that starts at the page.
    Node(u32, Shape),
}

/// What all nodes of one tree have in common.
#[derive(Clone, Copy)]
struct Shape {
    key_width: u8,
    value_width: u8,
    /// Whether each value describes a further tree.
    lists_tables: bool,
}

/// The width of keys or values that have no fixed one.
const VARIABLE: u8 = u8::MAX;

/// What a parent says of a child.
struct Link {
    number: u64,
    checksum: u32,
    shape: Shape,
}

/// A leaf or a branch. Its methods give `None` for bytes that are neither.
struct Node<'a>(&'a [u8], Shape);

/// The low bits of redb's own.
fn checksum(bytes: &[u8]) -> u32 {
    XxHash3_128::oneshot(bytes) as u32
}

fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

impl Lineage {
    /// Notes the roots of the last commit. Without two phases that may be torn, and redb checks it.
    pub fn note_header(&self, header: &[u8]) {
        let flags = header.get(9).filter(|&flags| flags & TWO_PHASE_COMMIT != 0);
        let slot = flags.and_then(|flags| {
            let start = 64 + 128 * usize::from(flags & SECOND_SLOT_IS_PRIMARY);
            header.get(start..start + 128)
        });
        let Some(slot) = slot else { return };
        let shape = Shape {
            key_width: VARIABLE,
            value_width: VARIABLE,
            lists_tables: true,
        };
        let mut table = self.0.write();
        let pages = |at| u32_at(header, at).map_or(0, u64::from);
        (table.region_header, table.region) = (pages(16), pages(16) + pages(20));
        // The users' tables, and redb's own.
        for (is_there, root) in [(slot[1], 8), (slot[2], 40)] {
            table.note(Link::at(slot, root, root + 8, shape).filter(|_| is_there != 0));
        }
    }

    pub fn note_written(&self, page: u64, bytes: &[u8]) {
        let known = Known::Written(checksum(bytes));
        *self.0.write().entry(page) = known;
    }

    /// Whether a node that has been read from `first` on is the one that belongs there.
    pub fn confirms(&self, first: u64, bytes: &[u8]) -> bool {
        let known = |page| self.0.read().get(page);
        let Known::Node(expected, shape) = known(first) else {
            let mut pages = (first..).zip(bytes.chunks(PAGE));
            return pages.all(|(page, bytes)| match known(page) {
                Known::Written(expected) => checksum(bytes) == expected,
                _ => true,
            });
        };
        let node = Node(bytes, shape);
        if node.used().map(checksum) != Some(expected) {
            return false;
        }
        let children = node.children();
        if !children.is_empty() {
            self.0.write().note(children);
        }
        true
    }
}

impl Table {
    fn get(&self, page: u64) -> Known {
        let stretch = self.stretches.get(&(page / STRETCH));
        stretch.map_or(Known::Nothing, |stretch| stretch[(page % STRETCH) as usize])
    }

    fn entry(&mut self, page: u64) -> &mut Known {
        let stretch = self.stretches.entry(page / STRETCH);
        &mut stretch.or_insert_with(|| Box::new([Known::Nothing; _]))[(page % STRETCH) as usize]
    }

    fn note(&mut self, links: impl IntoIterator<Item = Link>) {
        for link in links {
            // A number has the node's size as a power of two, its region, and its place in that.
            let order = link.number >> 59;
            let region = link.number >> 20 & 0xf_ffff;
            let index = link.number & 0xf_ffff >> order;
            let known =
                self.entry(1 + region * self.region + self.region_header + (index << order));
            if let Known::Nothing = known {
                *known = Known::Node(link.checksum, link.shape);
            }
        }
    }
}

impl Link {
    fn at(bytes: &[u8], number: usize, checksum: usize, shape: Shape) -> Option<Link> {
        Some(Link {
            number: u64::from_le_bytes(*bytes.get(number..)?.first_chunk()?),
            checksum: u32_at(bytes, checksum)?,
            shape,
        })
    }

    /// The root of the table that a value describes. `None` if the table is empty.
    fn of_table(value: &[u8]) -> Option<Link> {
        let width = |at: usize| match value.get(at)? {
            0 => Some(VARIABLE),
            _ => (u8::try_from(u32_at(value, at + 1)?).ok()).filter(|&width| width != VARIABLE),
        };
        let shape = Shape {
            key_width: width(42)?,
            value_width: width(47)?,
            lists_tables: false,
        };
        Link::at(value, 10, 18, shape).filter(|_| value[9] != 0)
    }
}

impl Node<'_> {
    /// Of its keys.
    fn count(&self) -> usize {
        u16::from_le_bytes([self.0[2], self.0[3]]).into()
    }

    fn offset_at(&self, at: usize) -> Option<usize> {
        Some(u32_at(self.0, at)? as usize)
    }

    /// The bytes that a list of the ends of keys or values takes.
    fn ends(&self, width: u8) -> usize {
        4 * self.count() * usize::from(width == VARIABLE)
    }

    /// Where the first `count` of some keys or values end, whose ends are listed from `list` on.
    fn end_of(&self, count: usize, width: u8, list: usize, start: usize) -> Option<usize> {
        match width {
            VARIABLE if count > 0 => self.offset_at(list + 4 * (count - 1)),
            _ => Some(start + count * usize::from(width)),
        }
    }

    /// A leaf has four bytes, the ends of its keys and of its values, its keys and its values.
    fn end_of_values(&self, count: usize) -> Option<usize> {
        let (keys, values) = (self.1.key_width, self.1.value_width);
        let list = 4 + self.ends(keys);
        let start = self.end_of(self.count(), keys, 4, list + self.ends(values))?;
        self.end_of(count, values, list, start)
    }

    /// A branch has eight bytes, its children's checksums and numbers, its keys' ends and its keys.
    fn end_of_branch(&self) -> Option<usize> {
        let (keys, list) = (self.1.key_width, 8 + 24 * (self.count() + 1));
        self.end_of(self.count(), keys, list, list + self.ends(keys))
    }

    /// What its checksum covers.
    fn used(&self) -> Option<&[u8]> {
        match self.0[0] {
            LEAF => self.0.get(..self.end_of_values(self.count())?),
            BRANCH => self.0.get(..self.end_of_branch()?),
            _ => None,
        }
    }

    fn children(&self) -> Vec<Link> {
        let numbers = 8 + 16 * (self.count() + 1);
        let child = |n: usize| Link::at(self.0, numbers + 8 * n, 8 + 16 * n, self.1);
        let table = |n: usize| Link::of_table(self.0.get(self.end_of_values(n)?..)?);
        match self.0[0] {
            BRANCH => (0..=self.count()).filter_map(child).collect(),
            _ if self.1.lists_tables => (0..self.count()).filter_map(table).collect(),
            _ => Vec::new(),
        }
    }
}
