//! Puts a mount or a server in the background, while the command waits to hear that it may end.

use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};

use anyhow::{Result, bail};
use nix::sys::{prctl, signal::Signal};
use nix::unistd::{self, ForkResult};

use super::error::{WrongCall, wrong_call};
use super::log::Log;

const READY: &str = "ready";
/// Goes before the words of a failure that is to end with its own exit code. No message has this byte.
const WRONG_CALL: char = '\0';

/// The way back to the waiting command, until it has been told. In the foreground there is none.
pub struct Starter(Option<PipeWriter>);

impl Starter {
    /// Until it is ready, this process is killed along with the command.
    pub fn share_fate(&self) -> Result<()> {
        Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
    }

    /// Leaves the command's session and terminal, and lets it return.
    pub fn ready(&mut self, log: &Log) -> Result<()> {
        if let Some(mut pipe) = self.0.take() {
            // No sooner than this: until the mount is there, an automount point blocks everyone
            // outside the process group that was started to mount it.
            unistd::setsid()?;
            prctl::set_pdeathsig(None)?;
            log.move_to_syslog();
            let null = OpenOptions::new()
                .read(true)
                .write(true)
                .open("/dev/null")?;
            unistd::dup2_stdin(&null)?;
            unistd::dup2_stdout(&null)?;
            unistd::dup2_stderr(&null)?;
            // If the command was killed meanwhile, the mount stays all the same.
            let _ = pipe.write_all(READY.as_bytes());
        }
        Ok(())
    }
}

/// Tells the kernel that this process is on the way from dirty pages to a disk, so that its own
/// allocations and writes never wait for the pages that it is asked to write. It needs
/// `CAP_SYS_RESOURCE`, and holds for the threads that are started afterwards.
pub fn become_io_flusher() {
    const PR_SET_IO_FLUSHER: libc::c_int = 57;
    const ON: libc::c_ulong = 1;
    const UNUSED: libc::c_ulong = 0;
    // SAFETY: this request takes no pointers.
    if unsafe { libc::prctl(PR_SET_IO_FLUSHER, ON, UNUSED, UNUSED, UNUSED) } != 0 {
        tracing::debug!("not an I/O flusher: {}", io::Error::last_os_error());
    }
}

/// Runs `serve`. In the background, returns as soon as that is ready or has failed. No thread may
/// have been started before.
pub fn run(in_background: bool, serve: impl FnOnce(&mut Starter) -> Result<()>) -> Result<()> {
    if !in_background {
        return serve(&mut Starter(None));
    }
    let (mut from_child, to_parent) = io::pipe()?;
    // SAFETY: the process has one thread, so the child may do anything.
    if let ForkResult::Parent { .. } = unsafe { unistd::fork() }? {
        drop(to_parent);
        let mut news = String::new();
        from_child.read_to_string(&mut news)?;
        match news.as_str() {
            READY => return Ok(()),
            "" => bail!("its process has died; for a mount, --foreground shows why"),
            failure => match failure.strip_prefix(WRONG_CALL) {
                Some(why) => return Err(wrong_call(why)),
                None => bail!("{failure}"),
            },
        }
    }
    drop(from_child);
    let mut starter = Starter(Some(to_parent));
    let Err(error) = serve(&mut starter) else {
        std::process::exit(0)
    };
    match starter.0 {
        Some(mut pipe) if error.is::<WrongCall>() => drop(write!(pipe, "{WRONG_CALL}{error}")),
        Some(mut pipe) => drop(write!(pipe, "{error}")),
        None => tracing::error!("{error}"),
    }
    std::process::exit(1)
}
