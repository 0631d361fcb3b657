//! The kit for a real GPU is built, moved and run as it would be for one, but on the stand-in.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use dedupfs::control::mounts;
use serde_json::Value;
use tempfile::TempDir;

use crate::gpu::standin;
use crate::support::{PROGRAM, succeed};

/// `tools/gpu-kit` with the profile of these tests, so that it has little or nothing to compile.
fn build_command(directory: &Path) -> Command {
    let built = Path::new(PROGRAM).parent().unwrap();
    let profile = match built.file_name().unwrap().to_str().unwrap() {
        "debug" => "test",
        other => other,
    };
    let mut command = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("tools/gpu-kit"));
    command.args(["--profile", profile]).arg(directory);
    command.env("CARGO_TARGET_DIR", built.parent().unwrap());
    // Cargo sets these for a test. Build scripts watch them, and would all run again.
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(name);
        }
    }
    command
}

/// A kit that is no longer where it was built, and the directories of its runs.
struct Kit(TempDir);

impl Kit {
    /// Builds over an earlier kit, whose results must stay.
    fn build() -> Kit {
        let kit = Kit(tempfile::tempdir().unwrap());
        let built = kit.path("built");
        fs::create_dir(&built).unwrap();
        for name in [".dedupfs-gpu-kit", "dedupfs", "gpu-kit.json"] {
            fs::write(built.join(name), "earlier").unwrap();
        }
        succeed(&mut build_command(&built));
        assert_eq!(fs::read(built.join("gpu-kit.json")).unwrap(), b"earlier");
        fs::rename(built, kit.path("moved kit")).unwrap();
        fs::create_dir(kit.path("tmp")).unwrap();
        kit
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    /// The kit's `run`, with no driver. Only `fusermount3` is looked for on the `PATH`.
    fn command(&self) -> Command {
        let mut command = Command::new(self.path("moved kit/run"));
        command.arg("--small").current_dir(self.path(""));
        command.env_clear().env("PATH", "/usr/bin:/bin");
        command.env("TMPDIR", self.path("tmp"));
        command.env("XDG_STATE_HOME", self.path("state"));
        command
    }

    /// Runs `command`, which must exit with `code` and leave no store and no mount behind.
    #[track_caller]
    fn run(&self, command: &mut Command, code: i32) -> Output {
        let output = command.output().unwrap();
        let said = [&output.stderr[..], &output.stdout].concat();
        let said = String::from_utf8_lossy(&said);
        assert_eq!(output.status.code(), Some(code), "{said}");
        assert_eq!(fs::read_dir(self.path("tmp")).unwrap().count(), 0);
        let mounts = mounts::ours().unwrap();
        let top = self.path("");
        assert!(!mounts.iter().any(|it| it.mountpoint.starts_with(&top)));
        output
    }

    fn report(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.path(name)).unwrap()).unwrap()
    }
}

/// The names of the rows with one of these results.
fn rows<'a>(report: &'a Value, results: &[&str]) -> Vec<&'a str> {
    let rows = report["rows"].as_array().unwrap().iter();
    rows.filter(|row| results.contains(&row["result"].as_str().unwrap()))
        .map(|row| row["name"].as_str().unwrap())
        .collect()
}

const CHECKS: [&str; 12] = [
    "check mincdc",
    "check seqcdc",
    "check seqcdc-decreasing",
    "check rabin",
    "check modk",
    "check fingerprint",
    "check find_earlier",
    "check find_first_equal",
    "engine, hashmap",
    "engine, backref",
    "mount, hashmap",
    "mount, backref",
];

/// One test has all the runs, because building a kit takes longer than most of them.
#[test]
fn a_moved_kit_exits_0_only_on_a_gpu_that_is_right() {
    let kit = Kit::build();
    says_what_is_missing_without_a_gpu(&kit);
    finds_all_right_on_the_stand_in(&kit);
    names_each_check_that_gets_wrong_answers(&kit);
    notices_that_the_cpu_has_taken_over(&kit);
}

fn says_what_is_missing_without_a_gpu(kit: &Kit) {
    let output = kit.run(kit.command().env("CUDA_VISIBLE_DEVICES", ""), 1);
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        message.starts_with("gpu-kit: no GPU can be used: the NVIDIA driver"),
        "{message}"
    );
}

fn finds_all_right_on_the_stand_in(kit: &Kit) {
    let mut command = kit.command();
    command.envs(standin::environment("")).env("OUT", "out");
    let table = String::from_utf8(kit.run(&mut command, 0).stdout).unwrap();
    let report = kit.report("out/gpu-kit.json");
    assert_eq!(report["all_right"], true);
    assert_eq!(rows(&report, &["right"]), CHECKS, "{table}");
    assert!(rows(&report, &["missed"]).contains(&"Rabin / scalar on all cores"));
    assert_eq!(rows(&report, &["met", "missed"]).len(), 11, "{table}");
    for name in rows(&report, &["right", "measured", "met", "missed"]) {
        assert!(table.contains(&format!("\n{name}  ")), "{name}: {table}");
    }
}

fn names_each_check_that_gets_wrong_answers(kit: &Kit) {
    kit.run(kit.command().envs(standin::environment("corrupt=1")), 1);
    let report = kit.report("gpu-kit.json");
    assert_eq!(report["all_right"], false);
    let wrong = rows(&report, &["wrong"]);
    assert!(CHECKS.iter().all(|name| wrong.contains(name)), "{report:#}");
}

/// Each process loses its GPU after a few launches, which for a mount is past the self-tests. The
/// CPU then writes a perfect store, and that must not pass for the GPU's.
fn notices_that_the_cpu_has_taken_over(kit: &Kit) {
    let mut command = kit.command();
    command.envs(standin::environment("fail=cuLaunchKernel after=10"));
    kit.run(command.args(["--out", "lost"]), 1);
    let report = kit.report("lost/gpu-kit.json");
    let last = report["rows"].as_array().unwrap().last().unwrap();
    assert_eq!(last["name"], "mount, backref");
    assert_eq!(last["why"], "with --device gpu: the CPU has taken over");
}

#[test]
fn a_directory_that_holds_something_else_is_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("run"), "mine").unwrap();
    let output = build_command(directory.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert_eq!(fs::read(directory.path().join("run")).unwrap(), b"mine");
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
}
