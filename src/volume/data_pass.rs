//! The pass of `fsck --data` over all chunks. It notes how far it is in a file outside the store,
//! since it may not change that, so that `--resume` can go on from there.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::base::text::size;
use crate::check::{DataCursor, DataSlice};
use crate::store::Error;
use crate::store::scrub::Finding;

const NOTE_EVERY: Duration = Duration::from_secs(1);
/// Under a limit on the rate, so that the disk is never busy for long.
const SLICES_A_SECOND: u64 = 4;

/// How to read all chunks. The default reads them in one go, at full speed, and notes nothing.
#[derive(Default)]
pub struct DataPass {
    /// The file that says how far the pass has come.
    pub note: Option<PathBuf>,
    /// Whether to go on from where the note says.
    pub resumes: bool,
    /// How long this run may take.
    pub time: Option<Duration>,
    /// How many bytes a second it may read.
    pub rate: Option<u64>,
}

/// What a run has found.
pub(super) struct Read {
    /// The chunks that could not be read, also in the runs that this one went on from.
    pub suspects: Vec<ChunkId>,
    pub findings: Vec<Finding>,
    pub is_finished: bool,
}

#[derive(Default, Serialize, Deserialize)]
struct SoFar {
    next: DataCursor,
    bytes: u64,
    suspects: Vec<ChunkId>,
    /// The damage that is still on the disk, and whether a repair has tried to mend it.
    #[serde(default)]
    unmended: Vec<Finding>,
    #[serde(default)]
    is_a_repair: bool,
}

impl DataPass {
    /// Where this run starts. A repair does not go on behind damage that a mere check has left.
    fn start(&self, is_a_repair: bool) -> SoFar {
        let noted = self
            .note
            .as_ref()
            .filter(|_| self.resumes)
            .and_then(|note| serde_json::from_slice(&fs::read(note).ok()?).ok())
            .filter(|it: &SoFar| !is_a_repair || it.is_a_repair || it.unmended.is_empty());
        match &noted {
            Some(SoFar { bytes, .. }) => tracing::info!("going on after {}", size(*bytes)),
            None if self.resumes => {
                tracing::info!("no interrupted check is noted, so all chunks are read")
            }
            None => {}
        }
        SoFar {
            is_a_repair,
            ..noted.unwrap_or_default()
        }
    }

    /// Reads slices until the last, or until the time is up. `read_slice` is told how much to read
    /// at most, if that is less than usual.
    pub(super) fn run<E: From<Error>>(
        &self,
        is_a_repair: bool,
        progress: &dyn Progress,
        read_slice: impl Fn(DataCursor, Option<u64>) -> Result<DataSlice, E>,
    ) -> Result<Read, E> {
        let mut so_far = self.start(is_a_repair);
        let started = Instant::now();
        let bytes_before = so_far.bytes;
        let mut noted_at: Option<Instant> = None;
        let mut findings = so_far.unmended.clone();
        let is_finished = loop {
            let slice = read_slice(
                so_far.next.clone(),
                self.rate.map(|rate| rate / SLICES_A_SECOND),
            )?;
            so_far.suspects.extend(slice.suspects);
            let unmended = slice.findings.iter().filter(|finding| !finding.is_mended());
            so_far.unmended.extend(unmended);
            findings.extend(slice.findings);
            let Some(next) = slice.next else { break true };
            if noted_at.is_none() {
                let left = slice.total_bytes.saturating_sub(so_far.bytes);
                progress.begin("reading every chunk", left);
            }
            let _ = progress.advance(slice.bytes);
            so_far.bytes += slice.bytes;
            so_far.next = next;
            if noted_at.is_none_or(|at| at.elapsed() >= NOTE_EVERY) {
                noted_at = Some(Instant::now());
                // Without a note the check is as good, only not resumable.
                let _ = self.write_note(&so_far);
            }
            let read = (so_far.bytes - bytes_before) as f64;
            let due = Duration::from_secs_f64(self.rate.map_or(0.0, |rate| read / rate as f64));
            let time = self.time.unwrap_or(Duration::MAX);
            thread::sleep(due.min(time).saturating_sub(started.elapsed()));
            if started.elapsed() >= time {
                break false;
            }
        };
        if !is_finished {
            let why = "cannot note where to go on; set XDG_CACHE_HOME to a directory that you can write to";
            self.write_note(&so_far)
                .ok_or_else(|| Error::Refused(why.into()))?;
        } else if let Some(note) = &self.note {
            let _ = fs::remove_file(note);
        }
        Ok(Read {
            suspects: so_far.suspects,
            findings,
            is_finished,
        })
    }

    fn write_note(&self, so_far: &SoFar) -> Option<()> {
        let note = self.note.as_ref()?;
        fs::create_dir_all(note.parent()?).ok()?;
        fs::write(note.with_extension("new"), serde_json::to_vec(so_far).ok()?).ok()?;
        fs::rename(note.with_extension("new"), note).ok()
    }
}
