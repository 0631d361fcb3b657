//! Gives files that are written at the same time a pack each, so that their chunks do not mix.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::pack::DATA_STREAMS;

/// How many files use each stream.
#[derive(Default)]
pub struct Streams(Arc<Mutex<[usize; DATA_STREAMS]>>);

/// One file's use of a stream.
pub struct StreamLease {
    users: Arc<Mutex<[usize; DATA_STREAMS]>>,
    pub number: usize,
}

impl Streams {
    /// The first of the streams with the fewest users. So files that follow each other share one.
    pub fn lease(&self) -> StreamLease {
        let mut users = self.0.lock();
        let number = (0..DATA_STREAMS)
            .min_by_key(|&number| users[number])
            .unwrap_or(0);
        users[number] += 1;
        StreamLease {
            users: self.0.clone(),
            number,
        }
    }
}

impl Drop for StreamLease {
    fn drop(&mut self) {
        self.users.lock()[self.number] -= 1;
    }
}
