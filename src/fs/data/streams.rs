//! Gives files that are written at the same time a pack each, so that their chunks do not mix.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::pack::{DATA_STREAMS, Stream};

/// How many files use each stream.
#[derive(Default)]
pub struct Streams(Arc<Mutex<[usize; DATA_STREAMS]>>);

/// One file's use of a stream.
pub struct StreamLease {
    users: Arc<Mutex<[usize; DATA_STREAMS]>>,
    number: usize,
}

impl Streams {
    pub fn lease(&self) -> StreamLease {
        let mut users = self.0.lock();
        let number = least_used(&users);
        users[number] += 1;
        StreamLease {
            users: self.0.clone(),
            number,
        }
    }

    /// A file with no lease has little to store, and keeps out of the way of those that have much.
    pub fn of(&self, lease: Option<&StreamLease>) -> Stream {
        Stream::Data(lease.map_or_else(|| least_used(&self.0.lock()), |lease| lease.number))
    }

    /// Those that other files have leased.
    pub fn beside(&self, own: Option<&StreamLease>) -> impl Iterator<Item = Stream> + use<> {
        let (users, own) = (*self.0.lock(), own.map(|lease| lease.number));
        let is_anothers = move |&number: &usize| users[number] > 0 && Some(number) != own;
        (0..DATA_STREAMS).filter(is_anothers).map(Stream::Data)
    }
}

/// The first of the streams with the fewest users. So files that follow each other share one.
fn least_used(users: &[usize; DATA_STREAMS]) -> usize {
    let least = (0..DATA_STREAMS).min_by_key(|&number| users[number]);
    least.unwrap_or(0)
}

impl Drop for StreamLease {
    fn drop(&mut self) {
        self.users.lock()[self.number] -= 1;
    }
}
