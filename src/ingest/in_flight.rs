//! The chunks that are on their way into the store. They cannot be bases yet, so one that resembles
//! them waits, and is then stored against them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::{Condvar, Mutex};

use crate::index::Sketch;

/// Waiting ends a group early, which pays only for a close likeness.
const LEAST_SHARED: usize = 3;

/// The features of the chunks that any batch has encoded and not inserted yet.
#[derive(Default)]
pub struct InFlight {
    /// How many chunks have each.
    features: Mutex<HashMap<u32, usize>>,
    released: Condvar,
}

/// The features that one batch has in flight.
pub(super) struct Claim<'a> {
    all: &'a InFlight,
    ours: Vec<u32>,
}

fn is_taken(features: &HashMap<u32, usize>, sketch: &Sketch) -> bool {
    let shared = sketch
        .features()
        .into_iter()
        .filter(|it| features.contains_key(it));
    shared.count() >= LEAST_SHARED
}

impl<'a> Claim<'a> {
    pub fn new(all: &'a InFlight) -> Claim<'a> {
        Claim {
            all,
            ours: Vec::new(),
        }
    }

    /// False if the chunk resembles one that is in flight, in this batch or another.
    pub fn try_add(&mut self, sketch: &Sketch) -> bool {
        let mut features = self.all.features.lock();
        let is_free = !is_taken(&features, sketch);
        if is_free {
            self.add(&mut features, sketch);
        }
        is_free
    }

    /// For a batch that has inserted its chunks. It holds nothing while it waits, so no two wait for
    /// each other.
    pub fn start_anew_with(&mut self, sketch: &Sketch) {
        self.release();
        let mut features = self.all.features.lock();
        self.all
            .released
            .wait_while(&mut features, |features| is_taken(features, sketch));
        self.add(&mut features, sketch);
    }

    fn add(&mut self, features: &mut HashMap<u32, usize>, sketch: &Sketch) {
        for feature in sketch.features() {
            *features.entry(feature).or_default() += 1;
            self.ours.push(feature);
        }
    }

    fn release(&mut self) {
        if self.ours.is_empty() {
            return;
        }
        let mut features = self.all.features.lock();
        for feature in self.ours.drain(..) {
            if let Entry::Occupied(mut count) = features.entry(feature) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
        self.all.released.notify_all();
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.release();
    }
}
