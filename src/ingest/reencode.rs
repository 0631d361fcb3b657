//! Chooses a smaller encoding for chunks that are stored already. It has the time for the searches
//! and the levels of compression that a write leaves out.

use super::ChunkSession;
use super::bases::{self, Base, LoadedBase, plain_chunks};
use super::chooser::Delta;
use super::delta::LEAST_SIZE;
use super::grouper::{Candidate, Class, class_of};
use crate::base::ChunkId;
use crate::index::Sketch;
use crate::pack::codec::{self, Codec, Compression};
use crate::pack::group::{self, Loose, NewRecord, SMALL_GROUP, SOLID_GROUP};
use crate::pack::record::ChunkHead;
use crate::store::descriptor::Descriptor;
use crate::store::{Error, Kind, Result, Settings, Uses};

pub const DEFAULT_LEVEL: i32 = 9;
/// Up to the default level, deltas are made at this one. Most of their time goes on the bases.
const DELTA_LEVEL: i32 = 5;
/// A chunk becomes a delta only if that takes under this share of what it takes now. A solid group
/// would save a quarter too, and reading it would need no base.
const DELTA_PERCENT: u64 = 55;
/// A delta that takes less than this share of its size is not worth a search for other bases.
const GOOD_DELTA_DIVISOR: u64 = 48;
/// A shorter chunk may compress in a group though it does not alone.
const LEAST_NOISE: usize = 4096;

/// How chunks are to be stored.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    /// That of zstd, or zero for no compression.
    pub level: i32,
    pub delta: bool,
    /// False to keep the groups small.
    pub is_solid: bool,
}

/// What is to become of a chunk. With neither, it stays as it is.
#[derive(Default)]
pub struct Plan {
    /// A record of its own, against other bases than it has.
    pub delta: Option<NewRecord<'static>>,
    /// For when there is no such record, or it cannot be used.
    pub grouped: Option<Candidate>,
}

/// A stored chunk, whose bytes have been checked against its fingerprint.
pub struct Stored<'a> {
    pub id: ChunkId,
    pub descriptor: &'a Descriptor,
    pub bytes: &'a [u8],
    /// Its payload, if that is a patch.
    pub patch: Option<Vec<u8>>,
}

impl Recipe {
    /// `level` is the one that a user has asked for.
    pub fn new(settings: Settings, level: Option<i32>) -> Recipe {
        let by_default = match settings.compression {
            Compression::None => 0,
            Compression::Zstd(level) => level.max(DEFAULT_LEVEL),
        };
        Recipe {
            level: level.unwrap_or(by_default),
            delta: settings.delta,
            is_solid: true,
        }
    }

    pub fn group_size(self) -> usize {
        if self.is_solid {
            SOLID_GROUP
        } else {
            SMALL_GROUP
        }
    }

    fn compression(self) -> Compression {
        match self.level {
            0 => Compression::None,
            level => Compression::Zstd(level),
        }
    }

    pub fn plan(self, session: &mut dyn ChunkSession, mut chunk: Stored) -> Result<Plan> {
        let is_a_delta = chunk.descriptor.kind == Kind::Delta && self.delta;
        let delta = self.better_delta(session, &chunk)?;
        let grouped = match chunk.patch.take() {
            Some(patch) if is_a_delta => Some(Candidate {
                class: Class::Patch,
                head: chunk.head(chunk.descriptor.uses.clone(), Codec::Patch),
                payload: patch,
            }),
            _ if is_a_delta || chunk.is_noise()? => None,
            _ => Some(chunk.in_full()),
        };
        Ok(Plan { delta, grouped })
    }

    /// The records for chunks that fit in one group. Each has been decoded again.
    pub fn compress(self, chunks: &[Candidate]) -> Result<Vec<NewRecord<'static>>> {
        let loose: Vec<Loose> = chunks
            .iter()
            .map(|chunk| Loose {
                head: chunk.head.clone(),
                payload: &chunk.payload,
            })
            .collect();
        let records = group::compress_and_check(&loose, self.compression())?;
        Ok(records.into_iter().map(NewRecord::into_owned).collect())
    }

    fn better_delta(
        self,
        session: &mut dyn ChunkSession,
        chunk: &Stored,
    ) -> Result<Option<NewRecord<'static>>> {
        let Stored {
            descriptor, bytes, ..
        } = *chunk;
        let most = match descriptor.kind {
            _ if !self.delta || bytes.len() < LEAST_SIZE || descriptor.dependents > 0 => {
                return Ok(None);
            }
            Kind::Delta
                if descriptor.stored() < 256.max(bytes.len() as u64 / GOOD_DELTA_DIVISOR) =>
            {
                return Ok(None);
            }
            // Its patch would shrink in a group.
            Kind::Delta if chunk.patch.is_some() => descriptor.stored() * 7 / 10,
            Kind::Delta => descriptor.stored() * 19 / 20,
            _ => descriptor.stored() * DELTA_PERCENT / 100,
        };
        let candidates = chunk.possible_bases(session)?;
        let candidates = bases::load(session, candidates.iter().map(|base| base.id))?;
        self.delta(chunk, candidates, most)
    }

    /// A record of the chunk against the best of these bases, if it takes under `most` bytes. It has
    /// been decoded again.
    pub fn delta(
        self,
        chunk: &Stored,
        candidates: Vec<LoadedBase>,
        most: u64,
    ) -> Result<Option<NewRecord<'static>>> {
        let Stored { id, bytes, .. } = *chunk;
        let level = match self.level {
            ..=DEFAULT_LEVEL => DELTA_LEVEL,
            level => level,
        };
        let longest_patch = Some(bytes.len() / 128);
        let Some(delta) =
            Delta::choose(bytes, candidates, longest_patch, Compression::Zstd(level))?
        else {
            return Ok(None);
        };
        let head = chunk.head(delta.uses(), delta.encoded.codec);
        let record = NewRecord::single(head, &delta.encoded.bytes[..]);
        if record.len() as u64 >= most {
            return Ok(None);
        }
        if !delta.decodes_to(bytes) {
            tracing::error!(
                "a new delta of chunk {id} does not decode; check the machine's memory"
            );
            return Err(Error::Bug);
        }
        Ok(Some(record.into_owned()))
    }
}

impl<'a> Stored<'a> {
    /// A chunk whose patch, if it has one, is not to be kept.
    pub fn new(id: ChunkId, descriptor: &'a Descriptor, bytes: &'a [u8]) -> Stored<'a> {
        Stored {
            id,
            descriptor,
            bytes,
            patch: None,
        }
    }

    /// It as a plain member of a group.
    pub fn in_full(&self) -> Candidate {
        Candidate {
            class: class_of(self.bytes),
            head: self.head(Uses::new(), Codec::Raw),
            payload: self.bytes.to_vec(),
        }
    }

    fn head(&self, uses: Uses, codec: Codec) -> ChunkHead {
        ChunkHead {
            id: self.id,
            fingerprint: self.descriptor.fingerprint,
            size: self.descriptor.size,
            kind: if uses.is_empty() {
                Kind::Plain
            } else {
                Kind::Delta
            },
            uses,
            codec,
        }
    }

    /// Its present bases, the chunks that share a feature with it, and the neighbours of the best of
    /// those, which hold its ends if the cuts have moved.
    fn possible_bases(&self, session: &mut dyn ChunkSession) -> Result<Vec<Base>> {
        let present = self.descriptor.bases();
        let sketch = self.descriptor.sketch.or_else(|| Sketch::of(self.bytes));
        let similar = match sketch {
            Some(sketch) => session.similar(&sketch, Some(self.id))?,
            None => Vec::new(),
        };
        let mut found = plain_chunks(session, &[present, &similar].concat(), sketch)?;
        found.retain(|base| {
            base.id != self.id && (base.shared_with(sketch) > 0 || present.contains(&base.id))
        });
        found.truncate(bases::MOST_CANDIDATES - 2);
        let Some(ChunkId(best)) = found.first().map(|base| base.id) else {
            return Ok(found);
        };
        for id in [best.saturating_sub(1), best + 1].map(ChunkId) {
            if id != self.id && found.iter().all(|base| base.id != id) {
                let plain = session.describe(id)?.filter(|it| it.kind == Kind::Plain);
                found.extend(plain.map(|descriptor| Base { id, descriptor }));
            }
        }
        Ok(found)
    }

    /// Whether it is stored as it is, and does not compress.
    fn is_noise(&self) -> Result<bool> {
        let is_raw = self.descriptor.kind == Kind::Plain
            && self.descriptor.stored() >= self.bytes.len() as u64;
        Ok(is_raw
            && self.bytes.len() >= LEAST_NOISE
            && codec::compress(&[self.bytes], Compression::FASTEST)?.is_none())
    }
}
