//! A store that the kit's `dedupfs` has mounted.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use dedupfs::chunk::Device;
use dedupfs::control::mounts;
use dedupfs::fuse;
use dedupfs::volume::Stats;
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

use crate::open_store::{CALL, Choices, OpenStore};

/// Longer than a mount waits for a driver that hangs.
const LONGEST_START: Duration = Duration::from_secs(40);

/// A mount beside its store. It ends when it is dropped, and when the kit is killed.
pub struct Mount {
    program: PathBuf,
    mountpoint: PathBuf,
    log: PathBuf,
    process: Child,
}

/// Mounts an empty store without a GPU. The error says why this machine allows no mount.
pub fn try_fuse(program: &Path) -> Result<()> {
    let directory = tempfile::tempdir()?;
    Mount::open(&directory.path().join("store"), Choices::PLAIN, program)?.close()
}

impl OpenStore for Mount {
    fn open(path: &Path, choices: Choices, program: &Path) -> Result<Mount> {
        let mountpoint = path.with_file_name("mnt");
        fs::create_dir_all(&mountpoint)?;
        let mountpoint = mountpoint.canonicalize()?;
        let log = path.with_file_name("log");
        let mut command = Command::new(program);
        command
            .args(["mount", "--foreground", "--optimize", "off"])
            .args(["--device", &choices.device.to_string()])
            .args(["--index", &choices.index.to_string()])
            .args([path, &mountpoint])
            .env("DEDUPFS_LOG", "warn")
            .stdin(Stdio::null())
            .stderr(File::create(&log)?);
        // SAFETY: this is one system call, which allocates nothing and takes no lock.
        unsafe { command.pre_exec(|| Ok(prctl::set_pdeathsig(Signal::SIGTERM)?)) };
        let process = command.spawn();
        let mut mount = Mount {
            process: process.with_context(|| format!("cannot run {}", program.display()))?,
            program: program.to_owned(),
            mountpoint,
            log,
        };
        mount.await_start()?;
        // The first write waits for the index and its self-test, which are not to be timed.
        mount.write("warm-up", b"x")?;
        Ok(mount)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let mut file = File::create(self.mountpoint.join(name))?;
        for part in bytes.chunks(CALL) {
            file.write_all(part)?;
        }
        Ok(file.sync_all()?)
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        Ok(fs::read(self.mountpoint.join(name))?)
    }

    fn cpu_time(&self) -> Result<Duration> {
        let mount = clock_getcpuclockid(Pid::from_raw(self.process.id().try_into()?))?;
        Ok((mount.now()? + ClockId::CLOCK_THREAD_CPUTIME_ID.now()?).into())
    }

    fn device(&self) -> Result<Device> {
        // Only the log tells of a failure of the index's kernels, and gives the reason for any.
        eprint!("{}", fs::read_to_string(&self.log)?);
        let stats: Stats = serde_json::from_slice(&self.ask(&["stats", "--json"])?)?;
        stats.device.context("the mount names no device")
    }

    fn close(mut self) -> Result<()> {
        self.ask(&["unmount"])?;
        let status = self.process.wait()?;
        ensure!(status.success(), "the mount has ended with {status}");
        Ok(())
    }
}

impl Mount {
    fn await_start(&mut self) -> Result<()> {
        let start = Instant::now();
        while mounts::at(&self.mountpoint)?.is_none() {
            if let Some(status) = self.process.try_wait()? {
                bail!("{} ({status})", fs::read_to_string(&self.log)?.trim());
            }
            ensure!(start.elapsed() < LONGEST_START, "the mount does not start");
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// The output of a `dedupfs` command about this mount.
    fn ask(&self, arguments: &[&str]) -> Result<Vec<u8>> {
        let mut command = Command::new(&self.program);
        let output = command.args(arguments).arg(&self.mountpoint).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{}", complaint.trim());
        Ok(output.stdout)
    }
}

impl Drop for Mount {
    /// After `close` there is nothing left to do. Without it, the store is of no more use.
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        if mounts::at(&self.mountpoint).is_ok_and(|mount| mount.is_some()) {
            let _ = fuse::unmount(&self.mountpoint, true);
        }
    }
}
