//! Stores the same files with the GPU and with the CPU, and compares the two stores.

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dedupfs::chunk::{Cpu, Device};
use dedupfs::fs::layout::NamedExtent;
use dedupfs::index::IndexKind;

use crate::engine::{self, Engine};
use crate::inputs::Inputs;
use crate::mount::{self, Mount};
use crate::open_store::{Choices, OpenStore};
use crate::report::{Figures, Report, Target};
use crate::scale::Scale;

/// The files in each store: the large file, a copy of it, and a part of it from an odd offset on.
const NAMES: [&str; 3] = ["first", "second", "shifted"];

/// Adds the rows for each index, through the engine and through a mount.
pub fn run(report: &mut Report, inputs: &Inputs, scale: &Scale) {
    let indexes = [IndexKind::Hashmap, IndexKind::Backref];
    for index in indexes {
        report.step(&format!("engine, {index}"), |report, name| {
            compare::<Engine>(report, name, index, inputs, scale)
        });
    }
    if let Err(error) = mount::try_fuse(&inputs.program) {
        return report.not_run("mount", format!("{error:#}"));
    }
    for index in indexes {
        report.step(&format!("mount, {index}"), |report, name| {
            compare::<Mount>(report, name, index, inputs, scale)
        });
    }
}

fn compare<S: OpenStore>(
    report: &mut Report,
    name: &str,
    index: IndexKind,
    inputs: &Inputs,
    scale: &Scale,
) -> Result<()> {
    let fill_on = |device| {
        let choices = Choices { device, index };
        fill::<S>(choices, inputs, scale).with_context(|| format!("with --device {device}"))
    };
    let gpu = fill_on(Device::Gpu)?;
    let cpu = fill_on(Cpu::widest().device())?;
    ensure!(gpu.chunks == cpu.chunks, "the two stores' chunks differ");
    let count = gpu.chunks.len();
    let what = format!("the same {count} chunks as the CPU; read back; fsck is clean");
    report.right(name, what);

    let mut add_times = |what: &str, gpu: Duration, cpu: Duration, target: Option<f64>| {
        let name = format!("{name}, {what}");
        report.figures(&name, Figures::times(gpu, cpu));
        if let Some(most) = target {
            let ratio = gpu.div_duration_f64(cpu);
            report.target(&format!("{name} / no GPU"), ratio, Target::AtMost(most));
        }
    };
    add_times("first copy, wall", gpu.first.wall, cpu.first.wall, None);
    add_times("first copy, CPU", gpu.first.cpu, cpu.first.cpu, None);
    let (gpu, cpu) = (gpu.second, cpu.second);
    add_times("second copy, wall", gpu.wall, cpu.wall, Some(1.0));
    add_times("second copy, CPU", gpu.cpu, cpu.cpu, Some(0.5));
    Ok(())
}

/// What filling one store has cost, and what came of it.
struct Filled {
    first: Cost,
    second: Cost,
    /// Those of all the files, in order.
    chunks: Vec<NamedExtent>,
}

/// The time that storing one file has taken, and the host's CPU time in it.
struct Cost {
    wall: Duration,
    cpu: Duration,
}

/// Writes the files to a new store, checks it, and removes it.
fn fill<S: OpenStore>(choices: Choices, inputs: &Inputs, scale: &Scale) -> Result<Filled> {
    let large = &inputs.large_file[..];
    let contents = [large, large, &large[7..large.len() / 4]];
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("store");
    engine::format(&path, scale.chunk_size)?;

    let store = S::open(&path, choices, &inputs.program)?;
    let write = |file: usize| timed_write(&store, NAMES[file], contents[file], scale);
    let [first, second, _] = [write(0)?, write(1)?, write(2)?];
    ensure!(store.device()? == choices.device, "the CPU has taken over");
    store.close()?;

    fsck(&inputs.program, &path)?;
    // Opened anew, the store has none of the files in a cache.
    let reader = S::open(&path, Choices::PLAIN, &inputs.program)?;
    for (name, bytes) in NAMES.into_iter().zip(contents) {
        ensure!(reader.read(name)? == bytes, "{name} reads back wrong");
    }
    reader.close()?;
    Ok(Filled {
        first,
        second,
        chunks: engine::chunks_of(&path, &NAMES)?,
    })
}

fn timed_write(store: &impl OpenStore, name: &str, bytes: &[u8], scale: &Scale) -> Result<Cost> {
    await_quiet(store, scale.timing / 4)?;
    let (start, cpu_before) = (Instant::now(), store.cpu_time()?);
    store.write(name, bytes)?;
    Ok(Cost {
        wall: start.elapsed(),
        cpu: store.cpu_time()? - cpu_before,
    })
}

/// Waits, though not for ever, until the store is nearly idle for a whole `pause`. A file would
/// otherwise pay for the parity of the one before.
fn await_quiet(store: &impl OpenStore, pause: Duration) -> Result<()> {
    for _ in 0..12 {
        let before = store.cpu_time()?;
        thread::sleep(pause);
        if store.cpu_time()? - before < pause / 10 {
            break;
        }
    }
    Ok(())
}

fn fsck(program: &Path, store: &Path) -> Result<()> {
    let mut command = Command::new(program);
    let output = command.args(["fsck", "--data"]).arg(store).output();
    let output = output.with_context(|| format!("cannot run {}", program.display()))?;
    let said = [output.stdout, output.stderr].concat();
    let said = String::from_utf8_lossy(&said);
    ensure!(output.status.success(), "fsck says: {}", said.trim());
    Ok(())
}
