//! What this process and its children have read, written and taken.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

/// The figures at the start of a piece of work.
pub struct Meter {
    time: Instant,
    cpu_seconds: f64,
    read: f64,
    written: f64,
}

impl Meter {
    pub fn start() -> Result<Meter> {
        Ok(Meter {
            time: Instant::now(),
            cpu_seconds: cpu_seconds(UsageWho::RUSAGE_SELF)?
                + cpu_seconds(UsageWho::RUSAGE_CHILDREN)?,
            read: figure("io", "rchar:")?,
            written: figure("io", "wchar:")?,
        })
    }

    /// The cells of a table's row: seconds, CPU seconds, and MB read, written and held at most.
    pub fn cells(&self) -> Result<String> {
        let now = Meter::start()?;
        let seconds = (now.time - self.time).as_secs_f64();
        let cpu = now.cpu_seconds - self.cpu_seconds;
        let read = (now.read - self.read) / 1e6;
        let written = (now.written - self.written) / 1e6;
        let child = getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() as f64;
        let peak = figure("status", "VmHWM:")?.max(child) * 1024.0 / 1e6;
        Ok(format!(
            "{seconds:.2} | {cpu:.2} | {read:.2} | {written:.2} | {peak:.0}"
        ))
    }
}

fn cpu_seconds(who: UsageWho) -> Result<f64> {
    let usage = getrusage(who)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6)
}

fn figure(file: &str, name: &str) -> Result<f64> {
    let text = fs::read_to_string(format!("/proc/self/{file}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(name));
    let number = line.context("a figure is missing")?.trim();
    Ok(number.trim_end_matches(" kB").parse()?)
}
