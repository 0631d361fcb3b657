//! The files that a GPU's wrong fingerprints may have spoilt.
//!
//! Only a sample of a GPU's duplicates is checked, so by the time a check fails, earlier wrong ones
//! may have got through. The files with such duplicates since the last good sample are then listed
//! in the store, for `health` to name.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::fs::inode::Ino;
use crate::gpu::Gpu;
use crate::ingest::Audit;
use crate::meta::{Key, List};
use crate::store::{Error, Permit, Result, Store};

/// A sample is good once this many claims in a row have been confirmed. A GPU that gets one in 50
/// wrong passes that less than once in a hundred times.
const GOOD_SAMPLE: u64 = 256;

/// The files that may hold wrong data, until the operator has acknowledged that.
pub fn suspect_files() -> Key<()> {
    Key::list(List::SuspectFiles)
}

/// The files that rest on a GPU's word.
#[derive(Default)]
pub struct Suspects(Mutex<State>);

#[derive(Default)]
struct State {
    confirmed: u64,
    /// With the count of confirmed claims as of each one's last unchecked duplicate.
    files: HashMap<Ino, u64>,
    are_listed: bool,
}

impl Suspects {
    /// Whether a batch of the file with this audit may be applied. If not, the CPU must do it again.
    pub fn vet(
        &self,
        gpu: &Gpu,
        store: &Store,
        permit: &Permit,
        ino: Ino,
        audit: Audit,
    ) -> Result<bool> {
        let state = &mut *self.0.lock();
        if !gpu.is_untrusted() {
            state.note(ino, audit);
            return Ok(true);
        }
        if !state.are_listed {
            store.write(permit, |txn| {
                for file in state.files.keys().chain([&ino]) {
                    txn.put(&suspect_files().at(file.0), &());
                }
                Ok::<_, Error>(())
            })?;
            state.are_listed = true;
        }
        Ok(audit.unchecked == 0)
    }
}

impl State {
    fn note(&mut self, ino: Ino, audit: Audit) {
        self.confirmed += audit.confirmed;
        (self.files).retain(|_, since| self.confirmed - *since < GOOD_SAMPLE);
        if audit.unchecked > 0 {
            self.files.insert(ino, self.confirmed);
        }
    }
}
