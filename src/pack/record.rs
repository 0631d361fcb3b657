//! The bytes of one record: magic, checksum, length, head, payload. In an encrypted store, head and
//! payload are in a sealed frame instead.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::codec::Codec;
use super::id::Position;
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::crypto::{Cipher, Place, frame};

pub const MAGIC: [u8; 4] = *b"\xddRec";
/// The magic, the checksum and the length of the whole record.
pub const FRAME: usize = 12;
pub const MAX_RECORD: usize = 16 << 20;
/// Of one delta.
pub const MOST_BASES: usize = 3;

/// What a record holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Head {
    Chunk(ChunkHead),
    /// A commit of a store that kept its log in its packs. The payload is the rows that it changed.
    /// All before `durable` had been synced when it was written.
    LogRecord {
        sequence: u64,
        durable: Position,
    },
    Group(GroupHead),
    /// Ends a pack of an encrypted store, to hide its size. The payload is zeros.
    Padding,
}

/// Several data chunks, whose payloads are compressed as one zstd frame.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupHead {
    pub members: Vec<Member>,
    /// That of zstd. It is used again when the dead members are left out.
    pub level: i32,
    /// Of the members, so that the head can be trusted without reading the payload.
    checksum: u32,
}

/// A chunk in a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub head: ChunkHead,
    /// Of its payload, before the group is compressed.
    pub len: u32,
}

impl GroupHead {
    pub fn new(members: Vec<Member>, level: i32) -> GroupHead {
        GroupHead {
            checksum: crc32fast::hash(&crate::meta::encode(&members)),
            members,
            level,
        }
    }

    pub fn is_sound(&self) -> bool {
        self.checksum == crc32fast::hash(&crate::meta::encode(&self.members))
    }

    /// Of all payloads together.
    pub fn size(&self) -> usize {
        self.members.iter().map(|member| member.len as usize).sum()
    }

    /// Divides the record's bytes among the members. Each gets at least those of its fingerprint,
    /// since a pack with no live bytes is removed.
    pub fn shares(&self, record_len: u32) -> Vec<u32> {
        let least = size_of::<Fingerprint>() as u64;
        let rest = u64::from(record_len).saturating_sub(least * self.members.len() as u64);
        let size = self.size().max(1) as u64;
        let mut end = 0;
        let share = |member: &Member| {
            let start = end;
            end += u64::from(member.len);
            (least + rest * end / size - rest * start / size) as u32
        };
        self.members.iter().map(share).collect()
    }
}

impl Head {
    /// The chunks that the record holds.
    pub fn chunks(&self) -> Vec<&ChunkHead> {
        match self {
            Head::Chunk(head) => vec![head],
            Head::Group(group) => group.members.iter().map(|member| &member.head).collect(),
            Head::LogRecord { .. } | Head::Padding => Vec::new(),
        }
    }
}

/// Enough to make the chunk's descriptor again if the metadata is lost.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkHead {
    pub id: ChunkId,
    pub fingerprint: Fingerprint,
    pub size: u32,
    pub kind: Kind,
    pub uses: Uses,
    pub codec: Codec,
}

/// What a chunk is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// File data that decodes alone.
    Plain,
    /// File data that decodes against the plain chunks that it uses.
    Delta,
    /// Part of a tree image, which uses the pages below it.
    Page,
    /// The top page of the metadata backup.
    Root,
    /// The top page of a snapshot that was never the live tree: it has arrived, or was written directly.
    ReceivedRoot,
}

impl Kind {
    pub fn is_data(self) -> bool {
        matches!(self, Kind::Plain | Kind::Delta)
    }
}

/// The chunks that a chunk needs: the bases of a delta, or the pages below a page.
pub type Uses = SmallVec<[ChunkId; 3]>;

/// A payload and its checksum, which is worked out before any lock is taken.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    bytes: &'a [u8],
    checksum: u32,
}

impl<'a> Payload<'a> {
    pub fn new(bytes: &'a [u8]) -> Payload<'a> {
        Payload {
            bytes,
            checksum: crc32fast::hash(bytes),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }
}

/// A record that has passed its checksum.
pub struct Record {
    pub head: Head,
    bytes: Vec<u8>,
    payload: Range<usize>,
}

/// What a checksum covers beyond the record. A pack that is itself stored as a file, or data made
/// to look like a record, then never passes for one.
#[derive(Clone)]
pub struct Context {
    pub cipher: Option<Arc<Cipher>>,
    pub salt: [u8; 16],
    pub at: Position,
}

impl Context {
    fn place(&self) -> Place {
        Place::Record {
            pack: self.at.pack.0,
            offset: self.at.offset,
        }
    }

    /// How many of a record's first bytes tell its length.
    pub fn header_size(&self) -> usize {
        if self.cipher.is_some() {
            frame::HEADER
        } else {
            FRAME
        }
    }

    /// The lengths of up to `most` bytes that a record which starts with `bytes` may have.
    pub fn lengths(&self, bytes: &[u8], most: u64) -> SmallVec<[usize; 1]> {
        let most = most.min(MAX_RECORD as u64);
        match &self.cipher {
            Some(cipher) => frame::lengths(cipher, bytes, most).collect(),
            None => (bytes.first_chunk().and_then(length).into_iter())
                .filter(|&len| len as u64 <= most)
                .collect(),
        }
    }

    /// The first place in `bytes` where a record may start, whose header is all there.
    pub fn find_start(&self, bytes: &[u8], most: u64) -> Option<usize> {
        let is_start = |&at: &usize| !self.lengths(&bytes[at..], most - at as u64).is_empty();
        match self.cipher {
            Some(_) => (0..bytes.len()).find(is_start),
            None => memchr::memmem::find_iter(bytes, &MAGIC).find(is_start),
        }
    }

    fn checksum(&self, payload: Payload, length_and_head: &[u8]) -> [u8; 4] {
        let mut crc = crc32fast::Hasher::new_with_initial(payload.checksum);
        crc.update(length_and_head);
        crc.update(&self.at.pack.0.to_le_bytes());
        crc.update(&self.at.offset.to_le_bytes());
        crc.update(&self.salt);
        crc.finalize().to_le_bytes()
    }
}

/// Adds a record to `out`.
pub fn write(out: &mut Vec<u8>, context: &Context, head: &Head, payload: Payload) {
    let head = crate::meta::encode(head);
    if let Some(cipher) = &context.cipher {
        return frame::write(cipher, context.place(), &[&head, payload.bytes], out);
    }
    let start = out.len();
    out.extend_from_slice(&MAGIC);
    out.extend_from_slice(&[0; 4]);
    out.extend_from_slice(&((FRAME + head.len() + payload.bytes.len()) as u32).to_le_bytes());
    out.extend_from_slice(&head);
    let checksum = context.checksum(payload, &out[start + 8..]);
    out[start + 4..start + 8].copy_from_slice(&checksum);
    out.extend_from_slice(payload.bytes);
}

/// The length of the plain record that starts with `frame`, if it may be one.
pub fn length(frame: &[u8; FRAME]) -> Option<usize> {
    let length = u32::from_le_bytes(*frame.last_chunk()?) as usize;
    (frame.starts_with(&MAGIC) && (FRAME..=MAX_RECORD).contains(&length)).then_some(length)
}

impl Record {
    /// `None` unless `bytes` is exactly one sound record.
    pub fn parse(mut bytes: Vec<u8>, context: &Context) -> Option<Record> {
        let body = match &context.cipher {
            Some(cipher) => frame::open(cipher, context.place(), &mut bytes)?,
            None => (length(bytes.first_chunk()?)? == bytes.len()).then_some(FRAME..bytes.len())?,
        };
        let (head, rest) = postcard::take_from_bytes(&bytes[body.clone()]).ok()?;
        let payload = body.end - rest.len()..body.end;
        let is_sound = context.cipher.is_some()
            || context.checksum(Payload::new(rest), &bytes[8..payload.start]) == bytes[4..8];
        is_sound.then_some(Record {
            head,
            bytes,
            payload,
        })
    }

    pub fn payload(&self) -> &[u8] {
        &self.bytes[self.payload.clone()]
    }

    /// The record's buffer, and where the payload is in it.
    pub fn into_payload(self) -> (Vec<u8>, Range<usize>) {
        (self.bytes, self.payload)
    }
}
