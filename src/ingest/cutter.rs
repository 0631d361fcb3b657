//! Divides a file's bytes into holes and chunks.

use std::ops::Range;
use std::sync::Arc;

use super::batch::{Batch, FilePart, Span};
use super::buffer::Buffer;
use crate::base::bytes::is_zero;
use crate::base::fingerprint::Hash;
use crate::chunk::offload::{Offload, Work};
use crate::chunk::{self, Algorithm, Chunker, Chunks, Device, Stretch};
use crate::gpu::Gpu;
use crate::store::Settings;

/// Holes are made of whole blocks, counted from the start of the file.
pub const BLOCK: usize = 4096;
/// Shorter runs of zeros compress to nothing, and would only make more and smaller chunks.
pub const LEAST_HOLE: usize = 32 << 10;

/// A chunker that also finds runs of zeros.
pub struct Cutter {
    chunker: Chunker,
    /// Whether chunks end at multiples of their size, wherever a write begins.
    is_aligned: bool,
}

/// The holes of a batch, and the stretches of data between them.
#[derive(Default)]
struct Layout {
    holes: Vec<Range<usize>>,
    stretches: Vec<Stretch>,
}

impl Cutter {
    pub fn new(settings: &Settings, device: Device) -> Result<Cutter, chunk::Error> {
        // The adaptive chunker divides its blocks later, so their own fingerprints are of little use.
        let work = match settings.hash == Hash::Blake3 && settings.chunker != Algorithm::Adaptive {
            true => Work::CutAndFingerprint,
            false => Work::Cut,
        };
        Ok(Cutter {
            chunker: Chunker::doing(work, settings.chunker, settings.chunk_size, device)?,
            is_aligned: matches!(settings.chunker, Algorithm::Fixed | Algorithm::Adaptive),
        })
    }

    pub fn chunker(&self) -> &Chunker {
        &self.chunker
    }

    /// The GPU that was chosen, even if it has failed since.
    pub fn gpu(&self) -> Option<&Arc<Gpu>> {
        self.chunker.offload().map(Offload::gpu)
    }

    /// How much to cut and store at once.
    pub fn batch_size(&self) -> usize {
        self.chunker.batch_size()
    }

    /// An empty buffer for a batch that the GPU reads by itself, if one is free.
    pub fn pinned_buffer(&self) -> Option<Buffer> {
        self.chunker.offload()?.buffer().map(Buffer::Pinned)
    }

    /// Cuts `parts` of `data`, which are in order. A GPU that cuts them fingerprints them too.
    pub fn cut(&self, data: Buffer, parts: &[FilePart]) -> Batch {
        let layout = self.lay_out(&data, parts);
        let chunks = self.chunker.cut_batch(&data, &layout.stretches, 1);
        Batch {
            claimant: self.gpu().filter(|_| !chunks.claims.is_empty()).cloned(),
            spans: spans(&data, parts, layout.holes, chunks),
            data,
        }
    }

    /// The spans of one part, with no GPU involved.
    pub fn spans_of(&self, data: &[u8], part: FilePart) -> Vec<Span> {
        let parts = &[part];
        let layout = self.lay_out(data, parts);
        let chunks = self.chunker.cut_on_cpu(data, &layout.stretches, 1);
        spans(data, parts, layout.holes, chunks)
    }

    /// Cuts bytes at `offset` in a file on the CPU, as for data that is safely stored already and
    /// must not come to rest on a GPU's word.
    pub fn cut_on_cpu(&self, data: Vec<u8>, offset: u64, is_last: bool) -> Batch {
        Batch {
            spans: self.spans_of(&data, FilePart::whole(&data, offset, is_last)),
            data: Buffer::Heap(data),
            claimant: None,
        }
    }

    fn lay_out(&self, data: &[u8], parts: &[FilePart]) -> Layout {
        let mut layout = Layout::default();
        for part in parts {
            self.lay_out_part(&data[..part.range.end], part, &mut layout);
        }
        layout
    }

    /// `data` ends where the part does.
    fn lay_out_part(&self, data: &[u8], part: &FilePart, layout: &mut Layout) {
        let mut done = part.range.start;
        loop {
            let zeros = next_zeros(data, part.offset_of(done), done);
            let is_hole = zeros.len() >= LEAST_HOLE;
            let is_whole = part.is_last && !is_hole;
            let stretch = Stretch {
                range: done..if is_whole { data.len() } else { zeros.start },
                is_last: is_hole || part.is_last,
            };
            self.add_stretch(stretch, part.offset_of(done), &mut layout.stretches);
            if !is_hole {
                return;
            }
            if zeros.end == data.len() && !part.is_last {
                // The hole may go on. Enough of it is left for the next call to see a hole too.
                let len = (zeros.len() - LEAST_HOLE) / BLOCK * BLOCK;
                return (layout.holes).extend((len > 0).then_some(zeros.start..zeros.start + len));
            }
            done = zeros.end;
            layout.holes.push(zeros);
        }
    }

    /// With aligned chunks, what lies before the first multiple of their size is a chunk of its own.
    fn add_stretch(&self, mut stretch: Stretch, offset: u64, stretches: &mut Vec<Stretch>) {
        if self.is_aligned {
            let lead = (offset.next_multiple_of(self.chunker.max_size() as u64) - offset) as usize;
            if lead <= stretch.range.len() {
                let aligned = stretch.range.start + lead;
                stretches.push(Stretch {
                    range: stretch.range.start..aligned,
                    is_last: true,
                });
                stretch.range.start = aligned;
            }
        }
        stretches.push(stretch);
    }
}

/// The holes and chunks in their order. A chunk of zeros is a hole too.
fn spans(data: &[u8], parts: &[FilePart], holes: Vec<Range<usize>>, chunks: Chunks) -> Vec<Span> {
    let span = |range: Range<usize>, is_hole, claim| Span {
        offset: parts[parts.partition_point(|part| part.range.end <= range.start)]
            .offset_of(range.start),
        range,
        is_hole,
        claim,
    };
    let mut claims = chunks.claims.into_iter();
    let chunks = (chunks.ranges.into_iter())
        .map(|range| span(range.clone(), is_zero(&data[range]), claims.next()));
    let holes = holes.into_iter().map(|range| span(range, true, None));
    let mut spans: Vec<Span> = chunks.chain(holes).collect();
    spans.sort_by_key(|span| span.range.start);
    spans
}

/// The first run of zero blocks from `from` on that is long enough for a hole or reaches the end
/// of `data`, where its last block may be partial. If there is none, the empty range at the end.
/// The byte at `from` is at `offset` in its file.
fn next_zeros(data: &[u8], offset: u64, from: usize) -> Range<usize> {
    let first_block = from + (offset.next_multiple_of(BLOCK as u64) - offset) as usize;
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
            let part = FilePart {
                range: done..seen,
                offset: done as u64,
                is_last: seen == data.len(),
            };
            for span in cutter.spans_of(data, part) {
                assert_eq!([span.range.start, span.offset as usize], [done; 2]);
                assert_eq!(span.is_hole, is_zero(&data[span.range.clone()]));
                done = span.range.end;
                chunks.extend((!span.is_hole).then_some(span.range));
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
