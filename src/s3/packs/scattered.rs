//! Downloads scattered records that are about to be read: side by side, and each without its block.
//!
//! No order of reading brings together the records of a delta and of its bases. They lie in the packs
//! of many nights, and whole blocks of all those may not fit in the cache.

use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::thread;

use bytes::Bytes;
use parking_lot::Mutex;

use super::cache::BLOCK;
use crate::base::bytes::copy_overlap;
use crate::pack::{Location, PackId};
use crate::s3::address::Object;
use crate::s3::client::Client;

/// A gap up to this size costs less than another request.
const LONGEST_GAP: u64 = 64 << 10;
/// Records that have so many bytes together are left to the blocks, which are cached and read ahead.
const DENSE: u64 = BLOCK / 2;
/// The most bytes that one announcement keeps in memory, and the most requests that it has under way.
const MOST_BYTES: u64 = 16 << 20;
const THREADS: usize = 16;

/// The stretches that have been announced, and that someone still holds.
pub(super) struct Scattered {
    client: Arc<Client>,
    stretches: Mutex<Vec<(Place, Weak<Stretch>)>>,
}

/// Some bytes of a pack.
#[derive(Clone)]
struct Place {
    pack: PackId,
    range: Range<u64>,
}

/// Neighbouring records that come in one request.
pub(super) struct Stretch {
    place: Place,
    /// `None` if the request has failed.
    bytes: OnceLock<Option<Bytes>>,
}

impl Stretch {
    /// Whoever comes first does the work, and the others wait for it.
    fn bytes(&self, client: &Client) -> Option<&Bytes> {
        let Place { pack, range } = self.place.clone();
        let get = || Some(client.get_range(Object::Pack(pack), range).ok()?.0);
        self.bytes.get_or_init(get).as_ref()
    }
}

/// Joins records into stretches, and leaves out the dense ones.
fn sparse_places(mut records: Vec<Location>) -> Vec<Place> {
    records.sort_unstable_by_key(|record| record.at);
    records.dedup();
    let are_near = |a: &Location, b: &Location| {
        a.at.pack == b.at.pack && b.at.offset <= a.end().offset + LONGEST_GAP
    };
    let place = |near: &[Location]| {
        let (first, last) = (near.first()?, near.last()?);
        let needed: u64 = near.iter().map(|record| u64::from(record.len)).sum();
        (needed < DENSE).then_some(Place {
            pack: first.at.pack,
            range: first.at.offset..last.end().offset,
        })
    };
    records.chunk_by(are_near).filter_map(place).collect()
}

impl Scattered {
    pub fn new(client: Arc<Client>) -> Scattered {
        Scattered {
            client,
            stretches: Mutex::default(),
        }
    }

    /// Starts the downloads. Their bytes stay until the result is dropped.
    pub fn announce(&self, records: Vec<Location>) -> Vec<Arc<Stretch>> {
        let mut bytes = 0;
        let places = sparse_places(records).into_iter().take_while(|place| {
            bytes += place.range.end - place.range.start;
            bytes <= MOST_BYTES
        });
        let stretches: Vec<_> = places
            .map(|place| {
                Arc::new(Stretch {
                    place,
                    bytes: OnceLock::new(),
                })
            })
            .collect();
        let mut all = self.stretches.lock();
        all.retain(|(_, stretch)| stretch.strong_count() > 0);
        all.extend(
            stretches
                .iter()
                .map(|it| (it.place.clone(), Arc::downgrade(it))),
        );
        drop(all);
        for first in 0..THREADS.min(stretches.len()) {
            let share = stretches[first..].iter().step_by(THREADS);
            let (share, client): (Vec<_>, _) =
                (share.map(Arc::downgrade).collect(), self.client.clone());
            let thread = thread::Builder::new().name("fetcher".into());
            // Without a thread, a stretch is left to the first who needs it.
            let _ = thread.spawn(move || {
                for stretch in share.iter().map_while(Weak::upgrade) {
                    stretch.bytes(&client);
                }
            });
        }
        stretches
    }

    /// Fills `buffer` from `offset` in the pack. False if no stretch has all of it.
    pub fn read(&self, pack: PackId, buffer: &mut [u8], offset: u64) -> bool {
        let end = offset + buffer.len() as u64;
        let has_it = |(place, stretch): &(Place, Weak<Stretch>)| {
            let covers =
                place.pack == pack && place.range.start <= offset && end <= place.range.end;
            covers.then(|| stretch.upgrade())?
        };
        let Some(stretch) = self.stretches.lock().iter().find_map(has_it) else {
            return false;
        };
        let bytes = stretch.bytes(&self.client);
        bytes
            .inspect(|bytes| copy_overlap(bytes, stretch.place.range.start, buffer, offset))
            .is_some()
    }

    /// Has the next reads of the pack go to the bucket again.
    pub fn forget(&self, pack: PackId) {
        self.stretches
            .lock()
            .retain(|(place, _)| place.pack != pack);
    }
}
