//! Cuts a stream into chunks, a buffer at a time.

use super::offload::Offload;
use super::{Algorithm, Cpu, Device, Error, Rule, parallel};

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
        let rule = Rule::new(algorithm, mean_size)?;
        let cpu = Cpu::new(device)?;
        let offload = Offload::choose(algorithm, rule, device, cpu).map_err(Error::Gpu)?;
        Ok(Chunker { rule, cpu, offload })
    }

    /// No chunk is longer, and the tail that [`Self::cut`] leaves is shorter. At most 2 MiB.
    pub fn max_size(&self) -> usize {
        self.rule.max_size()
    }

    /// What really cuts long buffers by now; never [`Device::Auto`].
    pub fn device(&self) -> Device {
        match (self.rule, &self.offload) {
            (Rule::Fixed(_), _) => Device::Scalar,
            (_, Some(offload)) if !offload.has_failed() => Device::Gpu,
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
        let mut covered = 0;
        let emit = |cut| {
            lengths.push(cut - covered);
            covered = cut;
        };
        if let Some(marks) = self.offload.as_ref().and_then(|it| it.mark(data, threads)) {
            marks.cuts().for_each(emit);
        } else {
            let next_cut = |from| Some(from + self.cpu.first_cut(&self.rule, &data[from..])?);
            parallel::for_each_cut(data.len(), self.max_size(), threads, &next_cut, emit);
        }
        if last && covered < data.len() {
            lengths.push(data.len() - covered);
        }
    }
}
