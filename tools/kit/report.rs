//! What the kit has found, as a table and as JSON.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{fmt, fs};

use anyhow::{Result, anyhow};
use dedupfs::chunk::{Cpu, Device};
use dedupfs::gpu::Description;
use serde::Serialize;

use crate::scale::Scale;
use crate::timing::Speeds;

/// No step starts later than this, so that even a slow machine prints its table in eight minutes.
const LAST_START: Duration = Duration::from_secs(6 * 60);

/// The machine, and the rows so far. The fields are the keys of the JSON.
#[derive(Serialize)]
pub struct Report {
    version: &'static str,
    /// All that the driver lists. The first that opens is used.
    gpus: Vec<String>,
    vector_unit: Device,
    cores: usize,
    all_right: bool,
    rows: Vec<Row>,
    #[serde(skip)]
    started: Instant,
}

#[derive(Serialize)]
struct Row {
    name: String,
    #[serde(flatten)]
    finding: Finding,
}

#[derive(Serialize)]
#[serde(tag = "result", rename_all = "snake_case")]
enum Finding {
    Right { what: String },
    Wrong { why: String },
    NotRun { why: String },
    Measured(Figures),
    Met { ratio: f64, target: Target },
    Missed { ratio: f64, target: Target },
}

/// One measure with the GPU and without, each with one thread of the host and with all its cores.
#[derive(Default, Serialize)]
pub struct Figures {
    unit: &'static str,
    gpu_one_core: Option<f64>,
    gpu_all_cores: Option<f64>,
    cpu_one_core: Option<f64>,
    cpu_all_cores: Option<f64>,
}

impl Figures {
    pub fn speeds(gpu: Option<Speeds>, cpu: Option<Speeds>) -> Figures {
        Figures {
            unit: "GB/s",
            gpu_one_core: gpu.map(|speeds| speeds.one_core),
            gpu_all_cores: gpu.map(|speeds| speeds.all_cores),
            cpu_one_core: cpu.map(|speeds| speeds.one_core),
            cpu_all_cores: cpu.map(|speeds| speeds.all_cores),
        }
    }

    /// The times of work that may use all cores.
    pub fn times(gpu: Duration, cpu: Duration) -> Figures {
        Figures {
            unit: "s",
            gpu_all_cores: Some(gpu.as_secs_f64()),
            cpu_all_cores: Some(cpu.as_secs_f64()),
            ..Figures::default()
        }
    }
}

/// What a ratio is hoped to be.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Report {
    pub fn new(gpus: &[Description], scale: &Scale) -> Report {
        Report {
            version: env!("CARGO_PKG_VERSION"),
            gpus: gpus.iter().map(|gpu| gpu.name.clone()).collect(),
            vector_unit: Cpu::widest().device(),
            cores: scale.cores,
            all_right: true,
            rows: Vec::new(),
            started: Instant::now(),
        }
    }

    /// Whether no step has failed. Targets and rows that were not run do not count.
    pub fn is_all_right(&self) -> bool {
        self.all_right
    }

    /// Runs `work`, which is given `name` back and adds its own rows. If it fails, a row says why,
    /// and the kit goes on: a chance at a GPU may not come again.
    pub fn step<T>(
        &mut self,
        name: &str,
        work: impl FnOnce(&mut Report, &str) -> Result<T>,
    ) -> Option<T> {
        let elapsed = self.started.elapsed();
        eprintln!("{:5.1} s  {name}", elapsed.as_secs_f64());
        let outcome = match elapsed < LAST_START {
            true => work(self, name),
            false => Err(anyhow!("the kit's time was up")),
        };
        if let Err(error) = &outcome {
            self.all_right = false;
            let why = format!("{error:#}");
            self.add(name, Finding::Wrong { why });
        }
        outcome.ok()
    }

    /// A step whose `work` returns what it has found to be right.
    pub fn check(&mut self, name: &str, work: impl FnOnce() -> Result<String>) {
        self.step(name, |report, name| {
            work().map(|what| report.right(name, what))
        });
    }

    /// A step whose `work` returns the GB/s of the GPU under one thread.
    pub fn speed(&mut self, name: &str, work: impl FnOnce() -> Result<f64>) -> Option<f64> {
        self.step(name, |report, name| {
            let speed = work()?;
            let figures = Figures {
                gpu_one_core: Some(speed),
                ..Figures::speeds(None, None)
            };
            report.figures(name, figures);
            Ok(speed)
        })
    }

    pub fn right(&mut self, name: &str, what: String) {
        self.add(name, Finding::Right { what });
    }

    pub fn not_run(&mut self, name: &str, why: String) {
        self.add(name, Finding::NotRun { why });
    }

    pub fn figures(&mut self, name: &str, figures: Figures) {
        self.add(name, Finding::Measured(figures));
    }

    pub fn target(&mut self, name: &str, ratio: f64, target: Target) {
        let finding = match target {
            Target::AtLeast(least) if ratio >= least => Finding::Met { ratio, target },
            Target::AtMost(most) if ratio <= most => Finding::Met { ratio, target },
            _ => Finding::Missed { ratio, target },
        };
        self.add(name, finding);
    }

    fn add(&mut self, name: &str, finding: Finding) {
        let name = name.to_owned();
        self.rows.push(Row { name, finding });
    }

    /// Writes the JSON, making its directory if that is missing.
    pub fn save(&self, path: &Path) -> Result<()> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        Ok(fs::write(path, serde_json::to_string_pretty(self)? + "\n")?)
    }
}

/// The width of a column of figures.
const COLUMN: usize = 12;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let gpus = self.gpus.join(", ");
        let (version, cores, unit) = (self.version, self.cores, self.vector_unit);
        writeln!(
            f,
            "dedupfs {version} on {gpus}; {cores} cores with {unit}\n"
        )?;
        let names = self.rows.iter().map(|row| row.name.len());
        let width = names.max().unwrap_or(0);
        for heads in [
            ["GPU and", "GPU and", "", ""],
            ["one core", "all cores", "one core", "all cores"],
        ] {
            let heads = heads.map(|head| format!("{head:>COLUMN$}")).concat();
            writeln!(f, "{:width$}  {}", "", heads.trim_end())?;
        }
        for row in &self.rows {
            writeln!(f, "{:width$}  {}", row.name, row.finding)?;
        }
        match self.all_right {
            true => writeln!(f, "\nAll was right."),
            false => writeln!(f, "\nSomething was WRONG."),
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Finding::Right { what } => write!(f, "right: {what}"),
            Finding::Wrong { why } => write!(f, "WRONG: {why}"),
            Finding::NotRun { why } => write!(f, "not run: {why}"),
            Finding::Measured(figures) => write!(f, "{figures}"),
            Finding::Met { ratio, target } => write!(f, "{ratio:.2}, meets {target}"),
            Finding::Missed { ratio, target } => write!(f, "{ratio:.2}, misses {target}"),
        }
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for figure in [
            self.gpu_one_core,
            self.gpu_all_cores,
            self.cpu_one_core,
            self.cpu_all_cores,
        ] {
            match figure {
                Some(figure) => write!(f, "{figure:COLUMN$.3}")?,
                None => write!(f, "{:COLUMN$}", "")?,
            }
        }
        write!(f, "  {}", self.unit)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Target::AtLeast(least) => write!(f, "the target of at least {least}"),
            Target::AtMost(most) => write!(f, "the target of at most {most}"),
        }
    }
}
