//! What the two ends of a transfer say. The order of variants and fields is the protocol.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use smallvec::SmallVec;

use super::error::{Error, Failure, Result, expect};
use crate::base::fingerprint::Fingerprint;
use crate::fs::Time;
use crate::fs::snapshot::access::Access;
use crate::fs::snapshot::leaf::Portable;
use crate::fs::snapshot::references::PageSummary;
use crate::meta::encode;
use crate::pack::codec::Codec;
use crate::store::descriptor::Digest;
use crate::store::{Settings, Upkeep};

/// The most bytes of a message, and of a leaf once it is decompressed.
pub const LONGEST: usize = 4 << 20;
/// The most snapshots in one catalogue.
pub const MOST_OFFERS: usize = 1024;
/// The most bytes of a chunk, once it is decoded.
pub const LARGEST_CHUNK: u32 = 2 << 20;
/// Twice as many as fit in a leaf that a store makes.
const MOST_ROWS: usize = 16 << 10;
/// The most leaves that have been offered and have not ended.
const MOST_OPEN_LEAVES: usize = 128;
/// What a row counts for in the window, beyond its bytes.
const ROW_OVERHEAD: usize = 48;
const LEAF_LEVEL: i32 = 3;

/// One frame of the stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// From the command, at the start of a line. An end of version 1 names its version only once it
    /// has been opened, and reads these zeros as an opening of no store.
    Hello([u8; 3]),
    /// To a command of another version, which end to upgrade. It is the same in every version.
    OtherVersion(String),
    /// From the command to each end.
    Open(Opening),
    /// From either end, as its last.
    Failed(Failure),

    Catalogue(Catalogue),
    Verdicts(Vec<Verdict>),
    Begin(SnapshotHeader),
    /// The leaves of a wanted branch.
    Branch(Vec<PageSummary>),
    /// A wanted leaf, and the bases of its chunks that it does not use itself. Together its chunks
    /// and these are its table.
    Leaf {
        packed: ByteBuf,
        bases: Vec<Fingerprint>,
    },
    /// The answer to `Begin`, to all of the `Branch`es, or to any offer of chunks.
    Wants(Bits),
    /// It belongs to the oldest leaf that has not ended.
    Chunk(Chunk),
    EndOfLeaf,
    /// Thousandths of the snapshot's leaves that are done.
    Progress(u16),
    /// The snapshot is whole and durable.
    Stored,
    Done,
    /// Chunks to add to the table of the oldest leaf that has not ended, at most once for each leaf.
    /// They could take the place of bases that the destination lacks, and that may not be sent.
    StandIns(Vec<Fingerprint>),
    /// A table that belongs to no leaf, and is otherwise treated as one. Any chunk may be left out.
    Loose(Vec<Fingerprint>),
    /// In place of the rest of a snapshot that has been deleted, and as the answer to that.
    Withdrawn,
    /// As `Chunk`, for several that are compressed together.
    Group(Group),
}

/// What the command asks of an end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opening {
    /// The store. Only an end that was started by ssh needs it.
    pub path: ByteBuf,
    pub role: Role,
    /// `serve` replaces these with its own before it passes the opening on.
    pub access: Access,
}

impl Opening {
    pub fn new(path: &Path, role: Role) -> Opening {
        Opening {
            path: path.as_os_str().as_encoded_bytes().to_vec().into(),
            role,
            access: Access::default(),
        }
    }
}

/// The part that an end is asked to play.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Send(Choice),
    Receive {
        /// What a missing store is made with. With `None` it must exist.
        new_store: Option<Template>,
        /// Whether a plain store refuses the transfer.
        needs_encryption: bool,
        /// Whether it takes nothing that it has on trust.
        heals: bool,
    },
    /// Answers calls that read snapshots.
    Read,
    /// Answers the calls of a backup too.
    Backup {
        /// What a missing store is made with. With `None` it must exist.
        new_store: Option<Template>,
        /// Whether a plain store refuses the backup.
        needs_encryption: bool,
    },
}

/// The snapshots to send, as the user has typed them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Choice {
    pub names: Vec<Vec<u8>>,
    pub series: Vec<Vec<u8>>,
}

impl Choice {
    /// Whether it names none, which stands for every snapshot.
    pub fn is_all(&self) -> bool {
        self.names.is_empty() && self.series.is_empty()
    }
}

/// What a part that writes asks of its store.
#[derive(Clone, Copy)]
pub struct Destination {
    pub new_store: Option<Template>,
    pub needs_encryption: bool,
}

impl Role {
    /// `None` for a part that changes nothing.
    pub fn writes(&self) -> Option<Destination> {
        match *self {
            Role::Receive {
                new_store,
                needs_encryption,
                ..
            }
            | Role::Backup {
                new_store,
                needs_encryption,
            } => Some(Destination {
                new_store,
                needs_encryption,
            }),
            Role::Send(_) | Role::Read => None,
        }
    }

    /// Why a plain store will not do for it, if it will not.
    pub fn objection_to_plain(&self) -> Option<Failure> {
        match self {
            Role::Receive {
                needs_encryption: true,
                ..
            } => Some(Failure::NotEncrypted),
            Role::Backup {
                needs_encryption: true,
                ..
            } => Some(Failure::PlainBackup),
            _ => None,
        }
    }
}

/// What a replica gets from its source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Template {
    pub settings: Settings,
    /// `None` if none was chosen for the source.
    pub parity: Option<u8>,
}

impl Template {
    /// The parity for a replica, which in a bucket has none.
    pub fn parity_for(&self, has_bucket: bool) -> Option<u8> {
        self.parity
            .filter(|&percent| !has_bucket && percent <= Upkeep::MOST_PARITY)
    }
}

/// What the source is, and what it has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalogue {
    pub template: Template,
    pub is_encrypted: bool,
    /// The newest first.
    pub offers: Vec<Offer>,
    /// If not, another follows the snapshots that are wanted of this one.
    pub is_last: bool,
}

/// A snapshot that the source can send.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub name: ByteBuf,
    pub digest: Digest,
    pub is_held: bool,
}

/// The destination's answer to an offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Wanted,
    Present,
    /// The name is taken by other content.
    Conflict,
}

/// What the destination is told of a snapshot before its pages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotHeader {
    pub time: Time,
    pub salt: [u8; 16],
    pub logical_bytes: u64,
    pub branches: Vec<PageSummary>,
}

/// A chunk as its record holds it. It and its bases are named by their positions in a table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub position: u32,
    pub size: u32,
    pub codec: Codec,
    pub bases: SmallVec<[u32; 3]>,
    pub payload: ByteBuf,
}

/// Plain chunks as one record holds them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// The position in the table and the size of each.
    pub members: Vec<(u32, u32)>,
    pub frame: ByteBuf,
}

/// A flag for each thing that was offered, from the lowest bit of the first byte on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bits(ByteBuf);

/// Gathers [`Bits`] one at a time.
#[derive(Default)]
pub struct BitsBuilder {
    bytes: Vec<u8>,
    count: usize,
}

impl BitsBuilder {
    pub fn push(&mut self, flag: bool) {
        self.bytes.resize(self.count / 8 + 1, 0);
        self.bytes[self.count / 8] |= u8::from(flag) << (self.count % 8);
        self.count += 1;
    }

    /// Whether they can be sent in one message.
    pub fn fits_in_a_message(&self) -> bool {
        self.bytes.len() < LONGEST
    }

    pub fn finish(self) -> Bits {
        Bits(self.bytes.into())
    }
}

impl Bits {
    pub fn pack(flags: impl IntoIterator<Item = bool>) -> Bits {
        let mut bits = BitsBuilder::default();
        for flag in flags {
            bits.push(flag);
        }
        bits.finish()
    }

    pub fn unpack(&self, count: usize) -> Result<Vec<bool>> {
        expect(
            self.0.len() == count.div_ceil(8),
            "an answer of the wrong length",
        )?;
        Ok((0..count)
            .map(|at| self.0[at / 8] >> (at % 8) & 1 == 1)
            .collect())
    }
}

/// The leaves that have been offered and have not ended. Sending ahead keeps a long link full.
#[derive(Default)]
pub struct Window {
    leaves: usize,
    bytes: usize,
}

impl Window {
    pub fn is_open(&self) -> bool {
        self.leaves < MOST_OPEN_LEAVES && self.bytes < LONGEST
    }

    pub fn add(&mut self, weight: usize) {
        self.leaves += 1;
        self.bytes += weight;
    }

    pub fn remove(&mut self, weight: usize) {
        self.leaves -= 1;
        self.bytes -= weight;
    }
}

/// What a leaf counts for in the window.
pub fn weight(leaf: &Portable, bases: usize) -> usize {
    let rows: usize = leaf
        .rows
        .iter()
        .map(|(key, value)| key.len() + value.len() + ROW_OVERHEAD)
        .sum();
    rows + (leaf.chunks.len() + bases) * size_of::<Fingerprint>()
}

pub fn pack_leaf(leaf: &Portable) -> Result<ByteBuf> {
    Ok(zstd::bulk::compress(&encode(leaf), LEAF_LEVEL)?.into())
}

pub fn unpack_leaf(packed: &[u8]) -> Result<Portable> {
    let unpack = || {
        let size = zstd::zstd_safe::get_frame_content_size(packed).ok()??;
        let bytes = zstd::bulk::decompress(packed, size.min(LONGEST as u64) as usize).ok()?;
        // The number of rows comes first, and is checked before memory is taken for them.
        let rows: usize = postcard::from_bytes(&bytes).ok()?;
        if rows > MOST_ROWS {
            return None;
        }
        postcard::from_bytes(&bytes).ok()
    };
    unpack().ok_or(Error::Malformed("a page that cannot be read"))
}
