//! Cuts a stream into chunks, a buffer at a time.

use std::ops::Range;

use super::offload::{Offload, Work};
use super::{Algorithm, Chunks, Cpu, Device, Error, Rule, Stretch, parallel};

/// A rule and the device that applies it. It holds nothing of any stream, so files share one.
#[derive(Debug)]
pub struct Chunker {
    rule: Rule,
    cpu: Cpu,
    offload: Option<Offload>,
}

impl Chunker {
    /// This may open a GPU, which a child of `fork` cannot use.
    pub fn new(algorithm: Algorithm, mean_size: usize, device: Device) -> Result<Chunker, Error> {
        Chunker::doing(Work::Cut, algorithm, mean_size, device)
    }

    /// A chunker that has a GPU do `work`, if it uses one.
    pub fn doing(
        work: Work,
        algorithm: Algorithm,
        mean_size: usize,
        device: Device,
    ) -> Result<Chunker, Error> {
        let rule = Rule::new(algorithm, mean_size)?;
        let cpu = Cpu::new(device)?;
        let offload = Offload::choose(work, algorithm, rule, device, cpu).map_err(Error::Gpu)?;
        Ok(Chunker { rule, cpu, offload })
    }

    /// The GPU that was chosen, even if it has failed since.
    pub fn offload(&self) -> Option<&Offload> {
        self.offload.as_ref()
    }

    /// How much to cut at once.
    pub fn batch_size(&self) -> usize {
        self.rule.batch_size()
    }

    /// No chunk is longer, and the tail that [`Self::cut`] leaves is shorter. At most 2 MiB.
    pub fn max_size(&self) -> usize {
        self.rule.max_size()
    }

    /// What really cuts long buffers by now; never [`Device::Auto`].
    pub fn device(&self) -> Device {
        match (self.rule, &self.offload) {
            (_, Some(offload)) if !offload.gpu().has_failed() => Device::Gpu,
            (Rule::Fixed(_), _) => Device::Scalar,
            _ => self.cpu.device(),
        }
    }

    /// Appends the lengths of the chunks of `data` whose ends no later bytes could change. `data`
    /// starts at a true cut. With `last`, the stream ends here and the lengths cover all of `data`.
    pub fn cut(&self, data: &[u8], last: bool, lengths: &mut Vec<usize>) {
        self.cut_parallel(data, last, 1, lengths);
    }

    /// The same as [`Self::cut`], with segments of `data` cut on up to `threads` threads.
    pub fn cut_parallel(&self, data: &[u8], last: bool, threads: usize, lengths: &mut Vec<usize>) {
        let chunks = self.cut_batch(data, &[Stretch::of(data.len(), last)], threads);
        lengths.extend(chunks.ranges.iter().map(Range::len));
    }

    /// Cuts stretches of `data`, on the GPU if that is to do it, and else on up to `threads`.
    pub fn cut_batch(&self, data: &[u8], stretches: &[Stretch], threads: usize) -> Chunks {
        let offered = (self.offload()).and_then(|it| it.offer(data, stretches, threads));
        offered.unwrap_or_else(|| self.cut_on_cpu(data, stretches, threads))
    }

    /// Cuts stretches of `data` on up to `threads`, whether or not there is a GPU.
    pub fn cut_on_cpu(&self, data: &[u8], stretches: &[Stretch], threads: usize) -> Chunks {
        let mut chunks = Chunks::default();
        for stretch in stretches {
            let bytes = &data[stretch.range.clone()];
            let next_cut = |from| Some(from + self.cpu.first_cut(&self.rule, &bytes[from..])?);
            let mut cuts = Vec::new();
            let emit = |cut| cuts.push(stretch.range.start + cut);
            parallel::for_each_cut(bytes.len(), self.max_size(), threads, &next_cut, emit);
            chunks.add(stretch, cuts);
        }
        chunks
    }
}
