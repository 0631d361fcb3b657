//! Cuts a stream into chunks, a buffer at a time.

use super::{Algorithm, Cpu, Device, Error, Rule, parallel};

/// A rule and the device that applies it. It holds nothing of any stream, so files share one.
#[derive(Debug)]
pub struct Chunker {
    rule: Rule,
    cpu: Cpu,
}

impl Chunker {
    pub fn new(algorithm: Algorithm, mean_size: usize, device: Device) -> Result<Chunker, Error> {
        let rule = Rule::new(algorithm, mean_size)?;
        let cpu = Cpu::new(device)?;
        Ok(Chunker { rule, cpu })
    }

    /// No chunk is longer, and the tail that [`Self::cut`] leaves is shorter. At most 2 MiB.
    pub fn max_size(&self) -> usize {
        self.rule.max_size()
    }

    /// What really runs; never [`Device::Auto`].
    pub fn device(&self) -> Device {
        match self.rule {
            Rule::Fixed(_) => Device::Scalar,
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
        let next_cut = |from: usize| Some(from + self.cpu.first_cut(&self.rule, &data[from..])?);
        let mut covered = 0;
        parallel::for_each_cut(data.len(), self.max_size(), threads, &next_cut, |cut| {
            lengths.push(cut - covered);
            covered = cut;
        });
        if last && covered < data.len() {
            lengths.push(data.len() - covered);
        }
    }
}
