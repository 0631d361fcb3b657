//! A store and a mount point in a temporary directory, driven through the real program.
#![allow(dead_code, reason = "each test program uses a part")]

pub mod counting;
pub mod mapped;
pub mod released;
pub mod samples;
pub mod secrets;
mod shell;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use dedupfs::control::mounts;
use nix::sys::statfs::{FUSE_SUPER_MAGIC, statfs};
use serde_json::Value;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_dedupfs");

/// In this suite every store is encrypted, unless a test says otherwise.
const ENCRYPTS: bool = matches!(env!("CARGO_CRATE_NAME").as_bytes(), b"encrypted");
pub const PASSWORD: &str = "correct horse";

/// Dropping it unmounts, also when the test has failed.
pub struct Site {
    pub store: PathBuf,
    pub mountpoint: PathBuf,
    /// Given to every call of the program.
    pub environment: Vec<(String, PathBuf)>,
    /// Variables that no call of it inherits.
    pub without: Vec<String>,
    directory: tempfile::TempDir,
}

impl Site {
    pub fn new() -> Site {
        let directory = tempfile::Builder::new()
            .prefix("dedupfs-test")
            .tempdir()
            .unwrap();
        fs::set_permissions(directory.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let top = directory.path().canonicalize().unwrap();
        fs::create_dir(top.join("mnt")).unwrap();
        let mut environment = vec![
            ("XDG_CACHE_HOME".into(), top.join("cache")),
            ("XDG_STATE_HOME".into(), top.join("state")),
        ];
        if ENCRYPTS {
            environment.push((
                "DEDUPFS_PASSWORD_COMMAND".into(),
                format!("echo {PASSWORD}").into(),
            ));
        }
        Site {
            store: top.join("store"),
            mountpoint: top.join("mnt"),
            environment,
            without: Vec::new(),
            directory,
        }
    }

    pub fn mounted(flags: &[&str]) -> Site {
        let site = Site::new();
        site.mount(flags);
        site
    }

    /// From now on no variable gives a password.
    pub fn drop_password(&mut self) {
        self.environment
            .retain(|(name, _)| !name.contains("PASSWORD"));
    }

    /// A path in the mount.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(name)
    }

    /// A path beside the store and the mount.
    pub fn outside(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.with_file_name(name.as_ref())
    }

    /// The program, run in the directory that holds `store` and `mnt`.
    pub fn command<A: AsRef<OsStr>>(&self, arguments: &[A]) -> Command {
        self.command_of(PROGRAM, arguments)
    }

    fn command_of<A: AsRef<OsStr>>(&self, program: &str, arguments: &[A]) -> Command {
        let mut command = Command::new(program);
        self.without
            .iter()
            .for_each(|variable| _ = command.env_remove(variable));
        command
            .args(arguments)
            .current_dir(self.directory.path())
            .envs(self.environment.iter().cloned());
        command
    }

    pub fn run<A: AsRef<OsStr>>(&self, arguments: &[A]) -> Output {
        self.command(arguments).output().unwrap()
    }

    /// The standard output of a call that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        succeed(&mut self.command(arguments))
    }

    /// Makes a call that must succeed, under a clock that is off by `offset`, such as `+10y`.
    #[track_caller]
    pub fn ok_at(&self, offset: &str, arguments: &[&str]) {
        let mut faketime = self.command_of("faketime", &["-f", offset, PROGRAM]);
        succeed(faketime.env("DONT_FAKE_MONOTONIC", "1").args(arguments));
    }

    /// The standard error of a call that must succeed.
    #[track_caller]
    pub fn notes(&self, arguments: &[&str]) -> String {
        let mut command = self.command(arguments);
        let output = command.env("DEDUPFS_LOG", "info").output().unwrap();
        assert!(output.status.success(), "{arguments:?}: {output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    /// The one line of a call that must fail with `code`.
    #[track_caller]
    pub fn refused(&self, arguments: &[&str], code: i32) -> String {
        let output = self.run(arguments);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            (output.status.code(), message.lines().count()),
            (Some(code), 1),
            "{arguments:?}: {message}"
        );
        message
    }

    /// The exit code and the object of a call with `--json`.
    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> (i32, Value) {
        let output = self.run(&[arguments, &["--json"]].concat());
        let value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{arguments:?}: {output:?}"));
        (output.status.code().unwrap(), value)
    }

    #[track_caller]
    pub fn mount(&self, flags: &[&str]) {
        succeed(
            self.command(&["mount"])
                .arg(&self.store)
                .arg("mnt")
                .args(ENCRYPTS.then_some("--encrypt"))
                .args(flags),
        );
    }

    /// Mounts with `--foreground`, and returns the process once the mount answers.
    pub fn mount_in_foreground(&self, flags: &[&str]) -> Child {
        self.mount_with_log(flags, Stdio::inherit())
    }

    /// The same, with a place for its standard error.
    pub fn mount_with_log(&self, flags: &[&str], log: impl Into<Stdio>) -> Child {
        let mut command = self.command(&["mount", "--foreground"]);
        command.stderr(log);
        let mut child = command
            .arg(&self.store)
            .arg("mnt")
            .args(ENCRYPTS.then_some("--encrypt"))
            .args(flags)
            .spawn()
            .unwrap();
        eventually("the mount answers", || {
            assert_eq!(child.try_wait().unwrap(), None, "the mount ended");
            // Between a stale mount and the new one, the directory below them answers.
            statfs(&self.mountpoint).is_ok_and(|found| found.filesystem_type() == FUSE_SUPER_MAGIC)
        });
        child
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.ok(&["unmount", "mnt"]);
    }

    #[track_caller]
    pub fn remount(&self, flags: &[&str]) {
        self.unmount();
        self.mount(flags);
    }

    /// Fails if `work` hangs, and then cuts the mount off from the kernel so that the test can end.
    pub fn without_hanging(&self, work: impl FnOnce() + Send) {
        std::thread::scope(|scope| {
            let worker = scope.spawn(work);
            if !(0..3).any(|_| comes_true(|| worker.is_finished())) {
                let _ = nix::mount::umount2(&self.mountpoint, nix::mount::MntFlags::MNT_FORCE);
                panic!("the mount hangs");
            }
        })
    }

    pub fn is_mounted(&self) -> bool {
        mounts::at(&self.mountpoint).unwrap().is_some()
    }

    pub fn stats(&self) -> Value {
        self.json(&["stats", self.store.to_str().unwrap()]).1
    }

    pub fn stat(&self, key: &str) -> u64 {
        self.stats()[key].as_u64().unwrap()
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        let (code, report) = self.json(&["fsck", "--data", self.store.to_str().unwrap()]);
        assert_eq!(
            (code, &report["clean"]),
            (0, &Value::Bool(true)),
            "{report}"
        );
    }

    /// What `du` says of the store.
    pub fn disk_usage(&self) -> u64 {
        let entries = walkdir::WalkDir::new(&self.store).into_iter();
        entries
            .filter_map(|entry| entry.ok()?.path().symlink_metadata().ok())
            .map(|found| found.blocks() * 512)
            .sum()
    }

    /// For tests of the damage that is beyond parity.
    pub fn drop_parity(&self) {
        self.ok(&["config", self.store.to_str().unwrap(), "parity=0"]);
        eventually("the parity is gone", || self.stat("parity_bytes") == 0);
    }

    pub fn packs(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(self.store.join("packs"))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let mut packs: Vec<_> = files
            .filter(|path| path.extension().is_some_and(|it| it == "pack"))
            .collect();
        packs.sort();
        packs
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let mounts = mounts::ours()
            .unwrap_or_default()
            .into_iter()
            .map(|mount| mount.mountpoint);
        for mountpoint in mounts
            .filter(|path| path.starts_with(self.outside("")))
            .rev()
        {
            if !self
                .run(&[OsStr::new("unmount"), mountpoint.as_os_str()])
                .status
                .success()
            {
                let _ = dedupfs::fuse::unmount(&mountpoint, true);
            }
        }
    }
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(
        output.status.success(),
        "{command:?}: {}\n{out}{errors}",
        output.status
    );
    out
}

/// Waits for something that happens in the background. The limit is only there to end a hang.
pub fn comes_true(mut is_so: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !is_so() {
        if start.elapsed() > Duration::from_secs(180) {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

#[track_caller]
pub fn eventually(what: &str, is_so: impl FnMut() -> bool) {
    assert!(comes_true(is_so), "it never came true that {what}");
}

/// Whether the test runs as root. If not, it is noted as not run, or fails where
/// `DEDUPFS_TEST_NEEDS_ROOT` is set.
#[track_caller]
pub fn has_root_for(test: &str) -> bool {
    let is_root = nix::unistd::geteuid().is_root();
    if !is_root {
        assert!(
            std::env::var_os("DEDUPFS_TEST_NEEDS_ROOT").is_none(),
            "DEDUPFS_TEST_NEEDS_ROOT is set, and this cannot be tested without root: {test}"
        );
        note_not_run(&format!("needs root: {test}"));
    }
    is_root
}

/// Whether the kernel passes `sync` on to our mounts. If not, the test is noted as not run.
pub fn sync_reaches_mounts() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release
        .split(['.', '-'])
        .map_while(|it| it.parse::<u32>().ok());
    let is_new = numbers.ge([6, 18]);
    if !is_new {
        note_not_run("needs Linux 6.18: a sync that waits");
    }
    is_new && has_root_for("a sync that waits")
}

/// The note gets past the test runner's capture.
pub fn note_not_run(why: &str) {
    std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("NOT RUN, {why}\n").as_bytes(),
    )
    .unwrap();
}

/// A seed or a count that a variable may set.
pub fn number_from(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |number| number.parse().unwrap())
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Lines of made-up words, which compress to about half.
pub fn prose(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let words: Vec<String> = (0..2000)
        .map(|_| (0..rng.usize(2..10)).map(|_| rng.lowercase()).collect())
        .collect();
    let mut text = Vec::with_capacity(len + 10);
    while text.len() < len {
        text.extend_from_slice(words[rng.usize(..words.len())].as_bytes());
        text.push(if rng.u8(..10) == 0 { b'\n' } else { b' ' });
    }
    text.truncate(len);
    text
}

/// A later version: one byte in about `every` is changed.
pub fn edited(bytes: &[u8], seed: u64, every: usize) -> Vec<u8> {
    let (mut bytes, mut rng) = (bytes.to_vec(), fastrand::Rng::with_seed(seed));
    bytes
        .chunks_mut(every)
        .for_each(|part| part[rng.usize(..part.len())] ^= 1);
    bytes
}

pub fn flip_byte(path: &Path, offset: u64) {
    let (file, mut byte) = (
        fs::OpenOptions::new()
            .read(true)
            .write(true)
            .open(path)
            .unwrap(),
        [0],
    );
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// Unlike `assert_eq`, this does not print megabytes.
#[track_caller]
pub fn assert_holds(path: &Path, expected: &[u8]) {
    let found = fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let differs_at = || found.iter().zip(expected).position(|(a, b)| a != b);
    assert!(
        found == expected,
        "{}: {} bytes for {}, differing at {:?}",
        path.display(),
        found.len(),
        expected.len(),
        differs_at()
    );
}
