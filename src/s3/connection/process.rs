//! Runs a profile's `credential_process`.
//!
//! The library would split the command without regard to single quotes, and take a time of expiry
//! that it cannot read for none. No message repeats the command or anything that it prints, since both may
//! hold secrets.

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel;
use nix::sys::signal::SigSet;
use object_store::aws::AwsCredential;
use serde::Deserialize;

use crate::base::text;

const LONGEST_OUTPUT: u64 = 64 << 10;

/// How the command has failed, as the end of a sentence about it.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("has a quote that is not closed")]
    Malformed,
    #[error("cannot be run: {}", text::cause(.0))]
    Io(#[from] io::Error),
    #[error("has not ended within --remote-timeout")]
    TimedOut,
    #[error("has failed with {0}, and running it by itself shows why")]
    Failed(ExitStatus),
    #[error("does not print JSON with Version 1, AccessKeyId and SecretAccessKey")]
    Output,
    #[error("prints an Expiration that is not written like 2030-01-31T12:00:00Z")]
    Expiration,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Output {
    version: u32,
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

/// The keys that it prints, and when they expire.
pub fn run(
    command: &str,
    timeout: Duration,
) -> Result<(AwsCredential, Option<SystemTime>), Failure> {
    let words = shlex::split(command).unwrap_or_default();
    let (program, arguments) = words.split_first().ok_or(Failure::Malformed)?;
    let mut command = Command::new(program);
    // A mount blocks the signals that end it, and its children would inherit that.
    // SAFETY: setting the mask is async-signal-safe, and nothing is allocated.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
    // A mount moves there, and a renewal must find the same program as the first run.
    let mut child = command
        .args(arguments)
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let output = await_output(&mut child, Instant::now() + timeout);
    if output.is_err() {
        let _ = child.kill();
        let _ = child.wait();
    }
    parse(&output?)
}

fn await_output(child: &mut Child, deadline: Instant) -> Result<Vec<u8>, Failure> {
    let stdout = child.stdout.take().ok_or(Failure::Output)?;
    let (sender, receiver) = channel::bounded(1);
    thread::Builder::new().name("keys".into()).spawn(move || {
        let mut bytes = Vec::new();
        let read = stdout.take(LONGEST_OUTPUT).read_to_end(&mut bytes);
        let _ = sender.send(read.map(|_| bytes));
    })?;
    let bytes = receiver.recv_deadline(deadline);
    let bytes = bytes.map_err(|_| Failure::TimedOut)??;
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(bytes),
            Some(status) => return Err(Failure::Failed(status)),
            None if Instant::now() > deadline => return Err(Failure::TimedOut),
            None => thread::sleep(Duration::from_millis(2)),
        }
    }
}

fn parse(bytes: &[u8]) -> Result<(AwsCredential, Option<SystemTime>), Failure> {
    let output: Output = serde_json::from_slice(bytes).map_err(|_| Failure::Output)?;
    if output.version != 1 || output.access_key_id.is_empty() || output.secret_access_key.is_empty()
    {
        return Err(Failure::Output);
    }
    let expiration = output.expiration.as_deref().map(parse_time).transpose()?;
    let keys = AwsCredential {
        key_id: output.access_key_id,
        secret_key: output.secret_access_key,
        token: output.session_token.filter(|token| !token.is_empty()),
    };
    Ok((keys, expiration))
}

fn parse_time(text: &str) -> Result<SystemTime, Failure> {
    let time = text.parse::<jiff::Timestamp>();
    time.and_then(SystemTime::try_from)
        .map_err(|_| Failure::Expiration)
}
