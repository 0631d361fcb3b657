//! Cuts one buffer on several threads, with the cuts of one.
//!
//! Each thread pretends that its segment starts at a cut. A cut depends only on the bytes since the
//! one before, so once the true cuts reach one of a thread's guesses, all its later guesses are
//! true as well. Until they meet, which in periodic data can be never, the joining thread cuts.

use std::iter::successors;
use std::ops::Range;
use std::{panic, thread};

/// Fewest bytes that repay starting a thread.
const MIN_SEGMENT: usize = 256 << 10;

/// Calls `emit` with each offset that `next_cut` leads to from offset 0, in `len` bytes.
pub fn for_each_cut(
    len: usize,
    max_chunk: usize,
    threads: usize,
    next_cut: &(impl Fn(usize) -> Option<usize> + Sync),
    mut emit: impl FnMut(usize),
) {
    // With segments of whole maximal chunks, the guesses for fixed blocks are right at once.
    let segment = (len.div_ceil(threads.max(1)).max(MIN_SEGMENT)).next_multiple_of(max_chunk);
    if len <= segment {
        return successors(next_cut(0), |&cut| next_cut(cut)).for_each(emit);
    }
    thread::scope(|scope| {
        // A thread that cannot be started leaves its segment to the joining thread.
        let workers: Vec<_> = (segment..len)
            .step_by(segment)
            .filter_map(|start| {
                let work = move || guess(start..start + segment, next_cut);
                let worker = thread::Builder::new().spawn_scoped(scope, work).ok()?;
                Some((start, worker))
            })
            .collect();

        let mut workers = workers.into_iter().peekable();
        let mut guesses = Vec::new();
        let mut at = 0;
        loop {
            while let Some((_, worker)) = workers.next_if(|(start, _)| *start <= at) {
                guesses = worker.join().unwrap_or_else(|p| panic::resume_unwind(p));
            }
            let met = guesses.binary_search(&at).ok();
            let guessed = met.and_then(|index| guesses.get(index + 1).copied());
            let Some(cut) = guessed.or_else(|| next_cut(at)) else {
                break;
            };
            emit(cut);
            at = cut;
        }
    });
}

/// The start of `segment` and the cuts that would follow one there, up to the first past its end.
fn guess(segment: Range<usize>, next_cut: &impl Fn(usize) -> Option<usize>) -> Vec<usize> {
    let next_within = |&cut: &usize| (cut < segment.end).then(|| next_cut(cut))?;
    successors(Some(segment.start), next_within).collect()
}
