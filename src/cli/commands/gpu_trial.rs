//! Settles `--device auto` in a process of its own.
//!
//! The NVIDIA driver cannot be stopped once it has been started. So a mount starts it only after a
//! child has found the GPU worth using, and otherwise holds nothing of it.

use std::io::{self, BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::Result;

use crate::chunk::{Cpu, Device};
use crate::cli::output;
use crate::cli::settings::ChunkFlags;
use crate::gpu;
use crate::index::{Index, IndexKind};
use crate::ingest::Cutter;
use crate::store::Settings;

const WINS: &str = "the GPU wins\n";
const LOSES: &str = "the CPU wins\n";

/// Time the GPU against the CPU for a mount
#[derive(clap::Args)]
pub struct GpuTrial {
    #[command(flatten)]
    flags: ChunkFlags,
    #[arg(long)]
    index: IndexKind,
}

impl GpuTrial {
    pub fn run(self) -> Result<()> {
        let cuts = Cutter::new(&self.flags.settings()?, Device::Auto)?
            .gpu()
            .is_some();
        let wins = cuts || Index::new(self.index, Device::Auto).device() == Device::Gpu;
        output::print(if wins { WINS } else { LOSES })
    }
}

/// What a mount should open for `device`. It stays `Auto` only where the GPU has won.
pub fn settle(device: Device, settings: &Settings, index: IndexKind) -> Device {
    let wins = || {
        let verdict = ask_a_child(settings, index);
        let warn = |error: &io::Error| tracing::warn!("the GPU cannot be tried: {error}");
        verdict.inspect_err(warn).is_ok_and(|it| it == WINS)
    };
    match device == Device::Auto && !(gpu::has_driver() && wins()) {
        true => Cpu::widest().device(),
        false => device,
    }
}

/// The child's warnings go to our standard error.
fn ask_a_child(settings: &Settings, index: IndexKind) -> io::Result<String> {
    let mut child = Command::new("/proc/self/exe")
        .arg0("dedupfs")
        .arg("gpu-trial")
        .arg(format!("--chunker={}", settings.chunker))
        .arg(format!("--chunk-size={}", settings.chunk_size))
        .arg(format!("--hash={}", settings.hash))
        .arg(format!("--index={index}"))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut verdict = String::new();
    if let Some(output) = child.stdout.take() {
        BufReader::new(output).read_line(&mut verdict)?;
    }
    // A driver that hangs can keep the child from ending.
    std::thread::spawn(move || child.wait());
    Ok(verdict)
}
