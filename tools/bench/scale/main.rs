//! Shows how the cost of routine work depends on the size of a store. It fills a store, and then
//! runs each piece of work in a process of its own. See `docs/internals/measurements.md`.

#[path = "../../../tests/support/counting.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod counting;
mod meter;
mod publication;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use counting::CountingDisk;
use dedupfs::base::cores;
use dedupfs::base::memory::{self, Memory};
use dedupfs::base::progress::NoProgress;
use dedupfs::check;
use dedupfs::chunk::Algorithm;
use dedupfs::disk::{Disk, LocalDisk};
use dedupfs::fs::{Fs, Ino, Inode};
use dedupfs::store::job::Effort;
use dedupfs::store::{Backend, Options, Settings, StoreConfig};
use dedupfs::volume::{Attached, Volume};
use meter::Meter;
use publication::Publisher;

const MEMORY: usize = 256 << 20;
const CHUNK: u64 = 1024;
const CHUNKS_PER_FILE: u64 = 10_000;
const FILES_PER_DIRECTORY: u64 = 1000;

/// Prints a Markdown table of what each piece of work reads, writes and takes, for each size
#[derive(Parser)]
struct Arguments {
    /// An empty directory for the stores
    directory: PathBuf,
    #[arg(value_enum)]
    unit: Unit,
    /// How many of them each store holds
    #[arg(required = true)]
    sizes: Vec<u64>,
    /// Do this one piece of work
    #[arg(long, hide = true)]
    work: Option<Work>,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Unit {
    /// Chunks of 1 KiB, in files of 10,000
    Chunks,
    /// Files of a few bytes
    Files,
    /// GB of new data in chunks of the default size. Only the seeks of a second copy are counted
    Gigabytes,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Work {
    Fill,
    FirstSnapshot,
    /// Makes the destination of the push.
    Copy,
    Crash,
    FirstWrite,
    Stats,
    Snapshot,
    Push,
    Publication,
    Du,
    Fsck,
    Gc,
}

fn name_of(value: &impl ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}

fn main() -> Result<()> {
    let Arguments {
        directory,
        unit,
        sizes,
        work,
        ..
    } = Arguments::parse();
    if let Some(work) = work {
        return measure(work, &directory, unit, sizes[0]);
    }
    if unit == Unit::Gigabytes {
        return sizes
            .iter()
            .try_for_each(|&size| count_seeks(&directory.join("store"), size));
    }
    println!(
        "| {} | work | s | CPU s | MB read | MB written | peak MB |",
        name_of(&unit)
    );
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    for size in sizes {
        let directory = tempfile::tempdir_in(&directory)?;
        for work in Work::value_variants() {
            let mut command = Command::new(env::current_exe()?);
            command
                .arg(directory.path())
                .args([name_of(&unit), size.to_string()]);
            let output = command
                .args(["--work", &name_of(work)])
                .stderr(Stdio::inherit())
                .output()?;
            ensure!(output.status.success(), "{} has failed", name_of(work));
            let figures = String::from_utf8(output.stdout)?;
            println!(
                "| {size} | {} | {} |",
                name_of(work),
                figures.lines().last().unwrap_or_default()
            );
        }
    }
    Ok(())
}

/// Prints the figures of this process, and ends it without closing anything.
fn measure(work: Work, directory: &Path, unit: Unit, size: u64) -> Result<()> {
    memory::tune_allocator(dedupfs::base::cores() / 4 + 1);
    if work == Work::Publication {
        return measure_a_publication(&directory.join("store"));
    }
    let meter = Meter::start()?;
    let volume = run(work, directory, unit, size)?;
    println!("{}", meter.cells()?);
    match volume {
        Some(volume) if work != Work::Crash => Ok(volume.close()?),
        _ => std::process::exit(0),
    }
}

/// The peak of memory includes the first publication, which is of all rows.
fn measure_a_publication(store: &Path) -> Result<()> {
    let publisher = Arc::new(Publisher::new());
    let attached = Attached {
        backend: Backend {
            replication: publisher.clone(),
            ..Backend::local(lock(store)?)
        },
        bucket: None,
    };
    let volume = Volume::on(attached, options(), cores())?;
    publisher.publish(&volume.store().committed_rows())?;
    write_one_file(&volume, Work::Publication)?;
    let meter = Meter::start()?;
    publisher.publish(&volume.store().committed_rows())?;
    println!("{}", meter.cells()?);
    Ok(volume.close()?)
}

/// It has one chunk.
fn write_one_file(volume: &Volume, work: Work) -> Result<()> {
    let bytes = noise(work as u64, CHUNK as usize);
    let ino = put(volume, Ino::ROOT, &name_of(&work), &bytes)?;
    Ok(volume.files().fsync(ino)?)
}

fn run(work: Work, directory: &Path, unit: Unit, size: u64) -> Result<Option<Volume>> {
    let store = directory.join("store");
    if let Work::Copy | Work::Push = work {
        let [program, argument] = match work {
            Work::Copy => ["cp", "-a"],
            _ => [env!("CARGO_BIN_EXE_dedupfs"), "push"],
        };
        let mut command = Command::new(program);
        command.arg(argument).arg(store).arg(directory.join("copy"));
        ensure!(command.status()?.success());
        return Ok(None);
    }
    if work == Work::Fill {
        format(
            &store,
            Settings {
                chunker: Algorithm::Fixed,
                chunk_size: CHUNK as _,
                ..Settings::default()
            },
        )?;
    }
    let volume = open(lock(&store)?)?;
    match work {
        Work::Fill => fill(&volume, unit, size)?,
        Work::Crash | Work::FirstWrite => write_one_file(&volume, work)?,
        Work::FirstSnapshot | Work::Snapshot => {
            volume
                .snapshots()
                .create(name_of(&work).as_bytes(), &NoProgress)?;
        }
        Work::Stats => drop(volume.stats()?),
        Work::Du => drop(volume.usage(Ino::ROOT, &NoProgress)?),
        Work::Fsck => ensure!(check::check_online(&volume, &[], &NoProgress)?.clean),
        Work::Gc => delete_and_collect(&volume)?,
        Work::Copy | Work::Push | Work::Publication => {}
    }
    Ok(Some(volume))
}

fn format(store: &Path, settings: Settings) -> Result<()> {
    fs::create_dir(store)?;
    let disk = lock(store)?;
    let mut config = StoreConfig::new(settings)?;
    config.set_parity(0);
    Ok(Fs::format(&disk, &config, 0, 0)?)
}

fn lock(store: &Path) -> Result<Arc<dyn Disk>> {
    Ok(Arc::new(
        LocalDisk::lock(store, true)?.context("the store is in use")?,
    ))
}

fn options() -> Options {
    Options::new(true, Memory::new(MEMORY))
}

fn open(disk: Arc<dyn Disk>) -> Result<Volume> {
    Ok(Volume::open(disk, options(), cores())?)
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn create(volume: &Volume, directory: Ino, name: &str, format: u32) -> Result<Ino> {
    let new = Inode::new(format | 0o700, 0, 0);
    Ok(volume
        .namespace()
        .create(directory, Some(name.as_bytes()), new, 0)?
        .0)
}

fn put(volume: &Volume, directory: Ino, name: &str, bytes: &[u8]) -> Result<Ino> {
    let ino = create(volume, directory, name, libc::S_IFREG)?;
    volume.files().open(ino)?;
    for (offset, part) in (0..).step_by(1 << 20).zip(bytes.chunks(1 << 20)) {
        volume.files().write(ino, offset, part, 0)?;
    }
    volume.files().flush(ino)?;
    volume.files().release(ino);
    Ok(ino)
}

/// Each chunk differs from all others, and takes little space.
fn fill(volume: &Volume, unit: Unit, size: u64) -> Result<()> {
    let background = volume.start_background()?;
    let files = if unit == Unit::Files {
        size
    } else {
        size / CHUNKS_PER_FILE
    };
    let mut directory = Ino::ROOT;
    for file in 0..files {
        if file % FILES_PER_DIRECTORY == 0 {
            directory = create(volume, Ino::ROOT, &format!("d{file}"), libc::S_IFDIR)?;
        }
        let mut bytes = file.to_string().into_bytes();
        if unit == Unit::Chunks {
            bytes = vec![b'x'; (CHUNKS_PER_FILE * CHUNK) as usize];
            let mut rng = fastrand::Rng::with_seed(file);
            bytes
                .chunks_mut(CHUNK as usize)
                .for_each(|chunk| rng.fill(&mut chunk[..16]));
        }
        put(volume, directory, &file.to_string(), &bytes)?;
    }
    // A short run has left its upkeep for the end, where a long one has done it on the way.
    drop(background);
    Ok(volume.close()?)
}

/// Deletes the snapshots and every other file.
fn delete_and_collect(volume: &Volume) -> Result<()> {
    volume
        .snapshots()
        .delete(&[Work::FirstSnapshot, Work::Snapshot].map(|work| name_of(&work).into()))?;
    let entries = |directory| volume.tree().list(directory, 2, usize::MAX);
    for (_, directory) in entries(Ino::ROOT)?
        .iter()
        .filter(|(_, entry)| entry.is_dir())
    {
        for (_, file) in entries(directory.ino)?
            .iter()
            .filter(|(_, file)| file.ino.0 % 2 == 0)
        {
            volume.namespace().unlink(directory.ino, &file.name)?;
            volume.namespace().forget(file.ino);
        }
    }
    volume.collect(Effort::Thorough, &NoProgress)?;
    Ok(())
}

fn count_seeks(store: &Path, gigabytes: u64) -> Result<()> {
    format(store, Settings::default())?;
    let disk = CountingDisk::over(lock(store)?);
    for copy in ["first", "second"] {
        let volume = open(disk.shared())?;
        let background = volume.start_background()?;
        let write = |part| {
            put(
                &volume,
                Ino::ROOT,
                &format!("{copy}{part}"),
                &noise(part, 100_000_000),
            )
            .map(drop)
        };
        let mut written = Ok(());
        let counts = disk.count(|| written = (0..gigabytes * 10).try_for_each(write));
        written?;
        println!(
            "the {copy} copy of {gigabytes} GB: {} seeks for each GB",
            counts.seeks / gigabytes
        );
        drop(background);
        volume.close()?;
    }
    Ok(fs::remove_dir_all(store)?)
}
