//! Checks and times dedupfs on a real GPU, on a machine that may have nothing but the driver.
//! `tools/gpu-kit` puts this program in a directory with `dedupfs` and a sample of real files.

mod checks;
mod direct;
mod engine;
mod inputs;
mod mount;
mod open_store;
mod report;
mod scale;
mod speeds;
mod stores;
mod timing;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, io};

use anyhow::{Context, Result};
use clap::Parser;
use dedupfs::base::memory;
use dedupfs::gpu::{self, Gpu};
use inputs::Inputs;
use report::Report;
use scale::Scale;

/// Check and time dedupfs on this machine's NVIDIA GPU, with stores under $TMPDIR
///
/// It exits 0 only if every answer was right. A missed speed target does not count.
#[derive(Parser)]
#[command(name = "run", bin_name = "run")]
struct Arguments {
    /// The directory for gpu-kit.json [default: $OUT, or else the current directory]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Take every step with little data, so that the speeds mean nothing
    #[arg(long)]
    small: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    memory::tune_allocator(dedupfs::base::cores() / 4 + 1);
    // The library gives its reason for leaving a GPU only as a warning.
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(io::stderr)
        .init();
    match run(arguments) {
        Ok(report) if report.is_all_right() => ExitCode::SUCCESS,
        Ok(_) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("gpu-kit: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result<Report> {
    let gpu = Gpu::shared().context("no GPU can be used")?;
    let scale = match arguments.small {
        true => Scale::small(),
        false => Scale::full(),
    };
    let inputs = Inputs::beside(&env::current_exe()?, &scale)?;
    let mut report = Report::new(&gpu::list()?, &scale);

    checks::run(&mut report, &gpu, &inputs, &scale);
    speeds::run(&mut report, &gpu, &inputs, &scale);
    stores::run(&mut report, &inputs, &scale);

    print!("{report}");
    let out = arguments.out.or(env::var_os("OUT").map(PathBuf::from));
    let path = out.unwrap_or_default().join("gpu-kit.json");
    let saved = report.save(&path);
    saved.with_context(|| format!("cannot write {}", path.display()))?;
    Ok(report)
}
