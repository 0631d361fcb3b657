//! The pass of `fsck --data` over all chunks. It notes how far it is in the user's cache directory,
//! since it may not change the store, so that `--resume` can go on from there.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::base::text::size;
use crate::check::{DataCursor, DataSlice};
use crate::disk::LocalDisk;
use crate::store::StoreConfig;
use crate::store::scrub::Finding;

const NOTE_EVERY: Duration = Duration::from_secs(1);
/// Under a limit on the rate, so that the disk is never busy for long.
const SLICES_A_SECOND: u64 = 4;

/// A pass over all chunks, and how far it has come.
pub struct DataPass {
    note: Option<PathBuf>,
    so_far: SoFar,
}

/// How long a run may take, and how many bytes a second it may read.
#[derive(Clone, Copy)]
pub struct Limits {
    pub time: Option<Duration>,
    pub rate: Option<u64>,
}

/// What a run has found.
pub struct Read {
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

/// Named after the store's path and salt, so that neither a copy nor a successor shares it.
fn note_for(store: &Path) -> Option<PathBuf> {
    let cache = env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache")))?;
    let salt = StoreConfig::read(&LocalDisk::peek(store).ok()?).ok()?.salt;
    let name = blake3::hash(&[store.as_os_str().as_encoded_bytes(), &salt].concat());
    Some(
        cache
            .join("dedupfs")
            .join(format!("fsck-{}.json", &name.to_hex()[..16])),
    )
}

impl DataPass {
    /// A repair does not go on behind damage that a mere check has left.
    pub fn start(store: &Path, resume: bool, is_a_repair: bool) -> DataPass {
        let note = note_for(store);
        let noted = note
            .as_ref()
            .filter(|_| resume)
            .and_then(|note| serde_json::from_slice(&fs::read(note).ok()?).ok())
            .filter(|it: &SoFar| !is_a_repair || it.is_a_repair || it.unmended.is_empty());
        match &noted {
            Some(SoFar { bytes, .. }) => tracing::info!("going on after {}", size(*bytes)),
            None if resume => {
                tracing::info!("no interrupted check is noted, so all chunks are read")
            }
            None => {}
        }
        DataPass {
            note,
            so_far: SoFar {
                is_a_repair,
                ..noted.unwrap_or_default()
            },
        }
    }

    /// `read_slice` is told how much to read at most, if that is less than usual.
    pub fn run(
        mut self,
        limits: Limits,
        progress: &dyn Progress,
        read_slice: impl Fn(DataCursor, Option<u64>) -> Result<DataSlice>,
    ) -> Result<Read> {
        let started = Instant::now();
        let bytes_before = self.so_far.bytes;
        let mut noted_at: Option<Instant> = None;
        let mut findings = self.so_far.unmended.clone();
        let is_finished = loop {
            let slice = read_slice(
                self.so_far.next.clone(),
                limits.rate.map(|rate| rate / SLICES_A_SECOND),
            )?;
            self.so_far.suspects.extend(slice.suspects);
            let unmended = slice.findings.iter().filter(|finding| !finding.is_mended());
            self.so_far.unmended.extend(unmended);
            findings.extend(slice.findings);
            let Some(next) = slice.next else { break true };
            if noted_at.is_none() {
                let left = slice.total_bytes.saturating_sub(self.so_far.bytes);
                progress.begin("reading every chunk", left);
            }
            let _ = progress.advance(slice.bytes);
            self.so_far.bytes += slice.bytes;
            self.so_far.next = next;
            if noted_at.is_none_or(|at| at.elapsed() >= NOTE_EVERY) {
                noted_at = Some(Instant::now());
                // Without a note the check is as good, only not resumable.
                let _ = self.write_note();
            }
            let read = (self.so_far.bytes - bytes_before) as f64;
            let due = Duration::from_secs_f64(limits.rate.map_or(0.0, |rate| read / rate as f64));
            let time = limits.time.unwrap_or(Duration::MAX);
            thread::sleep(due.min(time).saturating_sub(started.elapsed()));
            if started.elapsed() >= time {
                break false;
            }
        };
        if !is_finished {
            let why = "cannot note where to go on; set XDG_CACHE_HOME to a directory that you can write to";
            self.write_note().ok_or_else(|| anyhow!(why))?;
        } else if let Some(note) = self.note {
            let _ = fs::remove_file(note);
        }
        Ok(Read {
            suspects: self.so_far.suspects,
            findings,
            is_finished,
        })
    }

    fn write_note(&self) -> Option<()> {
        let note = self.note.as_ref()?;
        fs::create_dir_all(note.parent()?).ok()?;
        fs::write(
            note.with_extension("new"),
            serde_json::to_vec(&self.so_far).ok()?,
        )
        .ok()?;
        fs::rename(note.with_extension("new"), note).ok()
    }
}
