//! Divides a file's bytes into holes and chunks.

use std::ops::Range;

use crate::base::bytes::is_zero;
use crate::chunk::{self, Algorithm, Chunker, Device};
use crate::store::Settings;

/// Holes are made of whole blocks, counted from the start of the file.
pub const BLOCK: usize = 4096;
/// Shorter runs of zeros compress to nothing, and would only make more and smaller chunks.
const LEAST_HOLE: usize = 32 << 10;

/// The length of the next chunk or hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cut {
    pub len: usize,
    pub is_hole: bool,
}

/// A chunker that also finds runs of zeros.
pub struct Cutter {
    chunker: Chunker,
    /// Whether chunks end at multiples of their size, wherever a write begins.
    is_aligned: bool,
}

impl Cutter {
    pub fn new(settings: &Settings, device: Device) -> Result<Cutter, chunk::Error> {
        let chunker = Chunker::new(settings.chunker, settings.chunk_size, device)?;
        Ok(Cutter {
            chunker,
            is_aligned: matches!(settings.chunker, Algorithm::Fixed | Algorithm::Adaptive),
        })
    }

    pub fn chunker(&self) -> &Chunker {
        &self.chunker
    }

    /// A good amount to cut and store at once: it stays in the processor's cache, and the tail
    /// that is left over is a small part of it.
    pub fn batch_size(&self) -> usize {
        (2 << 20).max(3 * self.chunker.max_size())
    }

    /// Cuts `data`, which is at `offset` in its file. Unless it is the `last`, a tail is left whose
    /// cuts depend on what follows.
    pub fn cut(&self, data: &[u8], offset: u64, last: bool) -> Vec<Cut> {
        let mut cuts = Vec::new();
        let mut done = 0;
        loop {
            let zeros = next_zeros(data, offset, done);
            let is_hole = zeros.len() >= LEAST_HOLE;
            let end = if is_hole || !last {
                zeros.start
            } else {
                data.len()
            };
            self.cut_data(
                &data[done..end],
                offset + done as u64,
                is_hole || last,
                &mut cuts,
            );
            if !is_hole {
                return cuts;
            }
            if zeros.end < data.len() || last {
                cuts.push(Cut {
                    len: zeros.len(),
                    is_hole,
                });
                done = zeros.end;
                continue;
            }
            // The hole may go on. Enough of it is left for the next call to see a hole too.
            let len = (zeros.len() - LEAST_HOLE) / BLOCK * BLOCK;
            cuts.extend((len > 0).then_some(Cut { len, is_hole }));
            return cuts;
        }
    }

    fn cut_data(&self, mut data: &[u8], offset: u64, last: bool, cuts: &mut Vec<Cut>) {
        let mut lengths = Vec::new();
        let size = self.chunker.max_size() as u64;
        let lead = if self.is_aligned {
            (offset.next_multiple_of(size) - offset) as usize
        } else {
            0
        };
        if lead <= data.len() || last {
            let lead = lead.min(data.len());
            lengths.extend((lead > 0).then_some(lead));
            self.chunker.cut(&data[lead..], last, &mut lengths);
        }
        for len in lengths {
            cuts.push(Cut {
                len,
                is_hole: is_zero(&data[..len]),
            });
            data = &data[len..];
        }
    }
}

/// The first run of zero blocks from `from` on that is long enough for a hole or reaches the end
/// of `data`, where its last block may be partial. If there is none, the empty range at the end.
fn next_zeros(data: &[u8], offset: u64, from: usize) -> Range<usize> {
    let first_block = ((offset + from as u64).next_multiple_of(BLOCK as u64) - offset) as usize;
    let mut start = first_block.min(data.len());
    for at in (start..data.len()).step_by(BLOCK) {
        let end = data.len().min(at + BLOCK);
        if !is_zero(&data[at..end]) {
            if at - start >= LEAST_HOLE {
                return start..at;
            }
            start = end;
        }
    }
    start..data.len()
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    /// Where each chunk starts and ends. Holes are what lies between.
    fn chunks(cutter: &Cutter, data: &[u8], mut step: impl FnMut() -> usize) -> Vec<Range<usize>> {
        let mut chunks = Vec::new();
        let mut done = 0;
        let mut seen = 0;
        while seen < data.len() {
            seen = data.len().min(seen + step());
            for cut in cutter.cut(&data[done..seen], done as u64, seen == data.len()) {
                assert_eq!(cut.is_hole, is_zero(&data[done..done + cut.len]));
                chunks.extend((!cut.is_hole).then_some(done..done + cut.len));
                done += cut.len;
            }
        }
        assert_eq!(done, data.len());
        chunks
    }

    #[test]
    fn chunks_and_holes_do_not_depend_on_the_size_of_the_writes() {
        let mut rng = fastrand::Rng::with_seed(7);
        for &chunker in Algorithm::value_variants() {
            let settings = Settings {
                chunker,
                chunk_size: 8192,
                ..Settings::default()
            };
            let cutter = Cutter::new(&settings, Device::Auto).unwrap();
            let mut data = Vec::new();
            for _ in 0..40 {
                data.extend((0..rng.usize(..60_000)).map(|_| rng.u8(..)));
                data.resize(data.len() + rng.usize(..80_000), 0);
            }
            let whole = chunks(&cutter, &data, || usize::MAX / 2);
            assert!(whole.iter().map(Range::len).sum::<usize>() < data.len() * 2 / 3);
            for most in [3000, 50_000, 500_000] {
                assert_eq!(
                    chunks(&cutter, &data, || rng.usize(1..most)),
                    whole,
                    "{chunker} {most}"
                );
            }
        }
    }
}
