//! Decides for each batch whether the GPU gets it: by the amount of work, by speeds measured on
//! this machine, and by whether the GPU is busy.

use std::time::{Duration, Instant};

use nix::time::ClockId;
use parking_lot::Mutex;

use super::ring::LANES;
use super::{Error, Gpu};

/// How long the GPU is left alone after it was slow, as it is when other programs use it.
const BACKOFF: Duration = Duration::from_secs(1);

/// The GPU must free this share of the host's CPU time, or it is not worth holding.
const LEAST_FREED: f64 = 0.5;

/// What a piece of work takes.
#[derive(Clone, Copy)]
struct Cost {
    elapsed: Duration,
    /// The CPU time of the whole process, so that of the driver's threads too.
    host: Duration,
}

impl Cost {
    /// The least of a few runs.
    fn of(mut work: impl FnMut() -> Result<(), Error>) -> Result<Cost, Error> {
        let host_time =
            || (ClockId::CLOCK_PROCESS_CPUTIME_ID.now()).map_or(Duration::ZERO, Duration::from);
        let mut least = Cost {
            elapsed: Duration::MAX,
            host: Duration::MAX,
        };
        // The first run through each lane allocates its buffers.
        for _ in 0..LANES + 2 {
            let (start, host_start) = (Instant::now(), host_time());
            work()?;
            least.elapsed = least.elapsed.min(start.elapsed());
            least.host = least.host.min(host_time().saturating_sub(host_start));
        }
        Ok(least)
    }

    /// The share of the CPU's own time that doing the work this way frees.
    fn frees(self, on_cpu: Cost) -> f64 {
        1.0 - self.host.as_secs_f64() / on_cpu.host.as_secs_f64()
    }
}

/// The outcome of timing the same work on both sides.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Calibration {
    /// Units of work a second at the largest amount, the GPU's with its copies and its waiting.
    pub cpu_speed: f64,
    pub gpu_speed: f64,
    /// The share of the host's CPU time that the GPU frees there.
    pub freed: f64,
    /// The least amount from which the GPU won every time, if it won at the largest. To win, it
    /// must both be faster and free enough of the host's time.
    pub gpu_wins_from: Option<usize>,
}

impl Calibration {
    /// Times both sides at `largest`, and at half as much for as long as the GPU wins.
    pub fn run(
        smallest: usize,
        largest: usize,
        mut on_cpu: impl FnMut(usize),
        mut on_gpu: impl FnMut(usize) -> Result<(), Error>,
    ) -> Result<Calibration, Error> {
        Calibration::from_timings(smallest, largest, |work| {
            let cpu = Cost::of(|| {
                on_cpu(work);
                Ok(())
            })?;
            Ok((cpu, Cost::of(|| on_gpu(work))?))
        })
    }

    fn from_timings(
        smallest: usize,
        largest: usize,
        mut time: impl FnMut(usize) -> Result<(Cost, Cost), Error>,
    ) -> Result<Calibration, Error> {
        let (mut cpu, mut gpu) = time(largest)?;
        let mut calibration = Calibration {
            cpu_speed: largest as f64 / cpu.elapsed.as_secs_f64(),
            gpu_speed: largest as f64 / gpu.elapsed.as_secs_f64(),
            freed: gpu.frees(cpu),
            gpu_wins_from: None,
        };
        let mut work = largest;
        while gpu.elapsed < cpu.elapsed && gpu.frees(cpu) >= LEAST_FREED {
            calibration.gpu_wins_from = Some(work);
            work /= 2;
            if work < smallest {
                break;
            }
            (cpu, gpu) = time(work)?;
        }
        Ok(calibration)
    }
}

/// The rule by which one kind of work goes to the GPU or stays on the CPU.
#[derive(Debug)]
pub struct Policy {
    least_work: usize,
    /// `None` if the user asked for the GPU, which is then waited for however slow it is.
    calibration: Option<Calibration>,
    backoff_until: Mutex<Instant>,
}

impl Policy {
    /// For `--device gpu`: all that is worth a launch at all goes to the GPU.
    pub fn always(least_work: usize) -> Policy {
        Policy {
            least_work,
            calibration: None,
            backoff_until: Mutex::new(Instant::now()),
        }
    }

    /// For `--device auto`; `None` if the CPU always wins.
    pub fn after(calibration: Calibration) -> Option<Policy> {
        // The two are level somewhere between the GPU's last win and half as much.
        let least_work = calibration.gpu_wins_from? / 4 * 3;
        Some(Policy {
            calibration: Some(calibration),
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
        let result = gpu.attempt(|| job(self.calibration.is_none()));
        self.observe(work, start, Instant::now());
        result
    }

    fn wants(&self, work: usize, cores: usize, now: Instant) -> bool {
        let is_faster = |it: Calibration| it.gpu_speed > it.cpu_speed * cores as f64;
        work >= self.least_work
            && self.calibration.is_none_or(is_faster)
            && now >= *self.backoff_until.lock()
    }

    /// Twice the CPU's time is more than noise, or our other threads' share of the bus, explains.
    fn observe(&self, work: usize, start: Instant, end: Instant) {
        let Some(calibration) = self.calibration else {
            return;
        };
        let cpu_seconds = work as f64 / calibration.cpu_speed;
        if (end - start).as_secs_f64() > 2.0 * cpu_seconds {
            *self.backoff_until.lock() = end + BACKOFF;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// A calibration against a GPU that answers after 100 µs, behind a bus of 12 GB/s.
    fn calibration(cpu_speed: f64) -> Calibration {
        with_host_share(cpu_speed, 0.2)
    }

    /// The host is busy for `share` of the time that the GPU takes.
    fn with_host_share(cpu_speed: f64, share: f64) -> Calibration {
        let cost = |seconds: f64, share: f64| Cost {
            elapsed: Duration::from_secs_f64(seconds),
            host: Duration::from_secs_f64(seconds * share),
        };
        let time = |bytes: usize| {
            let on_gpu = cost(100e-6 + bytes as f64 / 12e9, share);
            Ok((cost(bytes as f64 / cpu_speed, 1.0), on_gpu))
        };
        Calibration::from_timings(MIB / 16, 4 * MIB, time).unwrap()
    }

    #[test]
    fn a_faster_gpu_that_keeps_the_host_busy_loses() {
        let busy = with_host_share(8e9, 1.0);
        assert!(busy.gpu_speed > busy.cpu_speed && Policy::after(busy).is_none());
    }

    #[test]
    fn a_processor_that_outruns_the_bus_wins() {
        assert!(Policy::after(calibration(18e9)).is_none());
    }

    #[test]
    fn the_slower_the_processor_the_less_work_the_gpu_needs() {
        assert_eq!(calibration(8e9).gpu_wins_from, Some(4 * MIB));
        assert_eq!(calibration(1e9).gpu_wins_from, Some(MIB / 8));
        assert_eq!(calibration(0.1e9).gpu_wins_from, Some(MIB / 16));
    }

    #[test]
    fn enough_cores_together_outrun_the_gpu() {
        let auto = Policy::after(calibration(1e9)).unwrap();
        let now = Instant::now();
        assert!(auto.wants(4 * MIB, 8, now) && !auto.wants(4 * MIB, 16, now));
    }

    #[test]
    fn a_gpu_that_turns_slow_is_left_alone_unless_it_was_asked_for() {
        let auto = Policy::after(calibration(1e9)).unwrap();
        let always = Policy::always(MIB);
        let start = Instant::now();
        let [soon, late] = [1, 50].map(|ms| start + Duration::from_millis(ms));
        auto.observe(MIB, start, soon);
        assert!(auto.wants(MIB, 1, soon) && !auto.wants(MIB / 16, 1, soon));
        auto.observe(MIB, start, late);
        assert!(!auto.wants(MIB, 1, late) && auto.wants(MIB, 1, late + BACKOFF));
        always.observe(MIB, start, late);
        assert!(always.wants(MIB, 1, late));
    }
}
