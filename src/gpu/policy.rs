//! Decides for each batch whether the GPU gets it: by the amount of work, by speeds measured on
//! this machine, and by whether the GPU is busy.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Error, Gpu};

/// How long the GPU is left alone after it was slow, as it is when other programs use it.
const REST: Duration = Duration::from_secs(1);

/// The outcome of timing the same work on both sides.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Race {
    /// Units of work a second at the largest amount, the GPU's with its copies and its waiting.
    pub cpu_speed: f64,
    pub gpu_speed: f64,
    /// The least amount from which the GPU won every time, if it won at the largest.
    pub gpu_wins_from: Option<usize>,
}

impl Race {
    /// Times both sides at `largest`, and at half as much for as long as the GPU wins.
    pub fn run(
        smallest: usize,
        largest: usize,
        mut on_cpu: impl FnMut(usize),
        mut on_gpu: impl FnMut(usize) -> Result<(), Error>,
    ) -> Result<Race, Error> {
        Race::judge(smallest, largest, |work| {
            let (mut cpu, mut gpu) = (Duration::MAX, Duration::MAX);
            for _ in 0..3 {
                let start = Instant::now();
                on_cpu(work);
                let middle = Instant::now();
                on_gpu(work)?;
                (cpu, gpu) = (cpu.min(middle - start), gpu.min(middle.elapsed()));
            }
            Ok((cpu, gpu))
        })
    }

    fn judge(
        smallest: usize,
        largest: usize,
        mut time: impl FnMut(usize) -> Result<(Duration, Duration), Error>,
    ) -> Result<Race, Error> {
        let (mut cpu, mut gpu) = time(largest)?;
        let mut race = Race {
            cpu_speed: largest as f64 / cpu.as_secs_f64(),
            gpu_speed: largest as f64 / gpu.as_secs_f64(),
            gpu_wins_from: None,
        };
        let mut work = largest;
        while gpu < cpu {
            race.gpu_wins_from = Some(work);
            work /= 2;
            if work < smallest {
                break;
            }
            (cpu, gpu) = time(work)?;
        }
        Ok(race)
    }
}

#[derive(Debug)]
pub struct Policy {
    least_work: usize,
    /// `None` if the user asked for the GPU, which is then waited for however slow it is.
    race: Option<Race>,
    resting_until: Mutex<Instant>,
}

impl Policy {
    /// For `--device gpu`: all that is worth a launch at all goes to the GPU.
    pub fn always(least_work: usize) -> Policy {
        Policy {
            least_work,
            race: None,
            resting_until: Mutex::new(Instant::now()),
        }
    }

    /// For `--device auto`; `None` if the CPU always wins.
    pub fn after(race: Race) -> Option<Policy> {
        // The two are level somewhere between the GPU's last win and half as much.
        let least_work = race.gpu_wins_from? / 4 * 3;
        Some(Policy {
            race: Some(race),
            ..Policy::always(least_work)
        })
    }

    /// The result of `job` if the GPU should do this much `work` in place of that many `cores`,
    /// and could. The job is told whether to wait for a busy GPU, or else to give up with `None`.
    pub fn offer<T>(
        &self,
        gpu: &Gpu,
        work: usize,
        cores: usize,
        job: impl FnOnce(bool) -> Result<Option<T>, Error>,
    ) -> Option<T> {
        let start = Instant::now();
        if !self.wants(work, cores, start) {
            return None;
        }
        let result = gpu.attempt(|| job(self.race.is_none()));
        self.observe(work, start, Instant::now());
        result
    }

    fn wants(&self, work: usize, cores: usize, now: Instant) -> bool {
        let is_faster = |race: Race| race.gpu_speed > race.cpu_speed * cores as f64;
        work >= self.least_work
            && self.race.is_none_or(is_faster)
            && now >= *self.resting_until.lock()
    }

    /// Twice the CPU's time is more than noise, or our other threads' share of the bus, explains.
    fn observe(&self, work: usize, start: Instant, end: Instant) {
        let is_slow = |race: Race| (end - start).as_secs_f64() > 2.0 * work as f64 / race.cpu_speed;
        if self.race.is_some_and(is_slow) {
            *self.resting_until.lock() = end + REST;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// A race against a GPU that answers after 100 µs, behind a bus of 12 GB/s.
    fn race(cpu_speed: f64) -> Race {
        let time = |bytes: usize| {
            let seconds = [bytes as f64 / cpu_speed, 100e-6 + bytes as f64 / 12e9];
            Ok(seconds.map(Duration::from_secs_f64).into())
        };
        Race::judge(MIB / 16, 4 * MIB, time).unwrap()
    }

    #[test]
    fn a_processor_that_outruns_the_bus_wins() {
        assert!(Policy::after(race(18e9)).is_none());
    }

    #[test]
    fn the_slower_the_processor_the_less_work_the_gpu_needs() {
        assert_eq!(race(8e9).gpu_wins_from, Some(4 * MIB));
        assert_eq!(race(1e9).gpu_wins_from, Some(MIB / 8));
        assert_eq!(race(0.1e9).gpu_wins_from, Some(MIB / 16));
    }

    #[test]
    fn enough_cores_together_outrun_the_gpu() {
        let auto = Policy::after(race(1e9)).unwrap();
        let now = Instant::now();
        assert!(auto.wants(4 * MIB, 8, now) && !auto.wants(4 * MIB, 16, now));
    }

    #[test]
    fn a_gpu_that_turns_slow_rests_unless_it_was_asked_for() {
        let (auto, always) = (Policy::after(race(1e9)).unwrap(), Policy::always(MIB));
        let start = Instant::now();
        let [soon, late] = [1, 50].map(|ms| start + Duration::from_millis(ms));
        auto.observe(MIB, start, soon);
        assert!(auto.wants(MIB, 1, soon) && !auto.wants(MIB / 16, 1, soon));
        auto.observe(MIB, start, late);
        assert!(!auto.wants(MIB, 1, late) && auto.wants(MIB, 1, late + REST));
        always.observe(MIB, start, late);
        assert!(always.wants(MIB, 1, late));
    }
}
