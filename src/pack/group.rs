//! Makes records of chunks. Neighbours are compressed as one group, which is both smaller and
//! faster than compressing each alone, and costs only random reads.

use std::borrow::Cow;

use super::codec::{self, Codec, Compression, Encoded};
use super::record::{ChunkHead, FRAME, GroupHead, Head, Member, Payload};
use crate::base::{ChunkId, Error, Result};

/// The most bytes in a group of new data. A random read decodes one, so it is about three chunks.
pub const SMALL_GROUP: usize = 208 << 10;

/// The same for data that the optimizer has stored anew.
pub const SOLID_GROUP: usize = 4 << 20;

/// A chunk with a payload that is not compressed: its own bytes, or a patch.
pub struct Loose<'a> {
    pub head: ChunkHead,
    pub payload: &'a [u8],
}

/// A record that is ready to be appended.
pub struct NewRecord<'a> {
    pub head: Head,
    pub payload: Cow<'a, [u8]>,
}

impl<'a> NewRecord<'a> {
    pub fn single(head: ChunkHead, payload: impl Into<Cow<'a, [u8]>>) -> NewRecord<'a> {
        NewRecord {
            head: Head::Chunk(head),
            payload: payload.into(),
        }
    }

    /// `frame` decodes to the members' payloads.
    pub fn group(members: &[Loose], level: i32, frame: impl Into<Cow<'a, [u8]>>) -> NewRecord<'a> {
        NewRecord {
            head: Head::Group(GroupHead::new(members.iter().map(member).collect(), level)),
            payload: frame.into(),
        }
    }

    pub fn into_owned(self) -> NewRecord<'static> {
        NewRecord {
            head: self.head,
            payload: self.payload.into_owned().into(),
        }
    }

    /// The bytes that it will take in a pack.
    #[expect(clippy::len_without_is_empty, reason = "no record is empty")]
    pub fn len(&self) -> usize {
        FRAME + crate::meta::encode(&self.head).len() + self.payload.len()
    }

    /// What the writer takes.
    pub fn parts(&self) -> (&Head, Payload<'_>) {
        (&self.head, Payload::new(&self.payload))
    }
}

/// Divides chunks into runs of at most `most` bytes. A larger chunk is a run by itself.
pub fn runs<'r, 'a>(
    mut chunks: &'r [Loose<'a>],
    most: usize,
) -> impl Iterator<Item = &'r [Loose<'a>]> {
    std::iter::from_fn(move || {
        let mut size = 0;
        let fitting = chunks.iter().take_while(|chunk| {
            size += chunk.payload.len() + size_of::<Member>();
            size <= most
        });
        chunks.split_off(..fitting.count().max(1))
    })
}

/// One record for the run or, where compressing does not help, one for each chunk as it is.
pub fn compress<'a>(run: &[Loose<'a>], compression: Compression) -> Result<Vec<NewRecord<'a>>> {
    if let [only] = run {
        let Encoded { codec, bytes } = codec::alone(only.head.codec, only.payload, compression)?;
        let head = ChunkHead {
            codec,
            ..only.head.clone()
        };
        return Ok(vec![NewRecord::single(head, bytes)]);
    }
    let payloads: Vec<&[u8]> = run.iter().map(|chunk| chunk.payload).collect();
    let compressed = codec::compress(&payloads, compression)?;
    let (Some(frame), Compression::Zstd(level)) = (compressed, compression) else {
        let as_it_is = |chunk: &Loose<'a>| NewRecord::single(chunk.head.clone(), chunk.payload);
        return Ok(run.iter().map(as_it_is).collect());
    };
    Ok(vec![NewRecord::group(run, level, frame)])
}

/// The same for chunks that are stored already, whose old records go once these are written.
pub fn compress_and_check<'a>(
    run: &[Loose<'a>],
    compression: Compression,
) -> Result<Vec<NewRecord<'a>>> {
    let records = compress(run, compression)?;
    let decoded = match &records[..] {
        [
            NewRecord {
                head: Head::Group(group),
                payload,
            },
        ] => decompress(group, payload),
        [
            NewRecord {
                head: Head::Chunk(head),
                payload,
            },
        ] if head.codec != run[0].head.codec => {
            codec::decode(Codec::Zstd, payload, &[], run[0].payload.len())
        }
        _ => return Ok(records),
    };
    let mut rest = decoded.as_deref().unwrap_or_default();
    if !run
        .iter()
        .all(|chunk| rest.split_off(..chunk.payload.len()) == Some(chunk.payload))
    {
        tracing::error!(
            "data that was just compressed does not decode; check the machine's memory"
        );
        return Err(Error::Bug);
    }
    Ok(records)
}

fn member(chunk: &Loose) -> Member {
    Member {
        head: chunk.head.clone(),
        len: chunk.payload.len() as u32,
    }
}

/// The members' payloads, one after the other. `None` if the frame is not that.
pub fn decompress(group: &GroupHead, frame: &[u8]) -> Option<Vec<u8>> {
    codec::decode(Codec::Zstd, frame, &[], group.size())
}

/// The payloads at least up to that of the member `id`. A group that has little behind that member is
/// decoded whole, since it would be read again for the next.
pub fn decompress_through(group: &GroupHead, frame: &[u8], id: ChunkId) -> Option<Vec<u8>> {
    let later = group.members.iter().rev().take_while(|it| it.head.id != id);
    let spared: usize = later.map(|member| member.len as usize).sum();
    match spared > SMALL_GROUP.max(group.size() / 8) {
        true => codec::decode_front(frame, group.size() - spared),
        false => decompress(group, frame),
    }
}

/// The members, from what [`decompress`] has returned.
pub fn split<'a>(group: &GroupHead, mut payloads: &'a [u8]) -> Vec<Loose<'a>> {
    let take = |member: &Member| {
        Some(Loose {
            head: member.head.clone(),
            payload: payloads.split_off(..member.len as usize)?,
        })
    };
    group.members.iter().map_while(take).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fingerprint::Hash;
    use crate::pack::record::{Kind, Uses};

    fn loose(payload: &[u8]) -> Loose<'_> {
        let head = ChunkHead {
            id: ChunkId(1),
            fingerprint: Hash::Blake3.of(payload),
            size: payload.len() as u32,
            kind: Kind::Plain,
            uses: Uses::new(),
            codec: Codec::Raw,
        };
        Loose { head, payload }
    }

    #[test]
    fn every_member_comes_back_and_has_a_share_of_the_record() {
        let payloads = [vec![1; 200_000], vec![2], vec![3; 999]];
        let chunks: Vec<_> = payloads.iter().map(|payload| loose(payload)).collect();
        let records = compress(&chunks, Compression::Zstd(1)).unwrap();
        let [
            NewRecord {
                head: Head::Group(group),
                payload,
            },
        ] = &records[..]
        else {
            panic!("they are not one group");
        };
        let decoded = decompress(group, payload).unwrap();
        let members = split(group, &decoded);
        assert!(members.iter().map(|it| it.payload).eq(&payloads));
        let shares = group.shares(201);
        assert_eq!((shares[1], shares.iter().sum()), (32, 201));
    }

    #[test]
    fn a_large_group_is_decoded_only_through_the_wanted_member() {
        let payloads: Vec<_> = (0..40).map(|byte| vec![byte; 100_000]).collect();
        let mut chunks: Vec<_> = payloads.iter().map(|payload| loose(payload)).collect();
        (chunks.iter_mut().zip(0..)).for_each(|(chunk, id)| chunk.head.id = ChunkId(id));
        let record = compress(&chunks, Compression::Zstd(9)).unwrap().remove(0);
        let Head::Group(group) = &record.head else {
            panic!("they are not one group");
        };
        let through = |id| decompress_through(group, &record.payload, ChunkId(id));
        assert!(through(0) == Some(payloads[..1].concat()));
        assert!(through(20) == Some(payloads[..21].concat()));
        assert!(through(38) == Some(payloads.concat()));
        assert_eq!(
            decompress_through(group, &record.payload[..20], ChunkId(20)),
            None
        );
    }

    #[test]
    fn a_run_ends_before_the_limit_unless_it_is_one_chunk() {
        let payloads = [4000, 4000, 4000, 20_000, 10].map(|len| vec![0; len]);
        let chunks: Vec<_> = payloads.iter().map(|payload| loose(payload)).collect();
        let lengths: Vec<_> = runs(&chunks, 10_000).map(<[_]>::len).collect();
        assert_eq!(lengths, [2, 1, 1, 1]);
    }
}
