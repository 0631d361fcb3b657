//! The program with a GPU that fails.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::thread;

use crate::gpu::program::{ON_CPU, ON_GPU, live_chunks, wait_for_the_index, with_gpu};
use crate::support::samples::MIB;
use crate::support::{Site, assert_holds, noise, succeed};

/// A site for [`assert_the_cpu_takes_over`]. The `settings` apply once its mount has started.
pub fn with_later_fault(settings: &str) -> Site {
    let mut site = with_gpu(settings);
    site.environment
        .push(("STANDIN_TRIGGER".into(), site.outside("trigger")));
    site
}

#[track_caller]
pub fn assert_one_warning(log: &Path, cause: &str) {
    let log = fs::read_to_string(log).unwrap();
    let warnings: Vec<_> = log.lines().filter(|line| !line.contains("INFO")).collect();
    assert!(warnings.len() == 1 && warnings[0].contains(cause), "{log}");
}

fn write_in_parts(path: &Path, data: &[u8]) {
    let mut file = File::create(path).unwrap();
    for part in data.chunks(100_003) {
        file.write_all(part).unwrap();
    }
    file.sync_all().unwrap();
}

/// Writes two files at once through a mount whose GPU works at first, and then fails with `cause`.
pub fn assert_the_cpu_takes_over(site: &Site, cause: &str) {
    let log = site.outside("log");
    let mut mount = site.mount_with_log(&ON_GPU, File::create(&log).unwrap());
    wait_for_the_index(site);
    assert_eq!(site.stats()["device"], "gpu");
    fs::write(site.outside("trigger"), "").unwrap();
    let files = [("a", noise(1, 8 * MIB)), ("b", noise(2, 8 * MIB))];
    thread::scope(|scope| {
        for (name, data) in &files {
            scope.spawn(|| write_in_parts(&site.path(*name), data));
        }
    });
    assert_ne!(site.stats()["device"], "gpu");
    site.unmount();
    assert!(mount.wait().unwrap().success());
    assert_one_warning(&log, cause);

    // The same bytes add no chunk, so the fault has moved no cut.
    let chunks = live_chunks(site);
    site.mount(&ON_CPU);
    for (name, data) in &files {
        assert_holds(&site.path(name), data);
        fs::write(site.path(format!("{name} again")), data).unwrap();
    }
    site.unmount();
    assert_eq!(live_chunks(site), chunks);
    site.assert_clean();
}

#[test]
fn no_write_fails_when_the_gpu_is_lost_in_mid_file() {
    let site = with_later_fault("fail=cuStreamSynchronize after=12");
    assert_the_cpu_takes_over(&site, "CUDA_ERROR_LAUNCH_FAILED");
}

#[test]
fn no_write_fails_when_the_gpu_has_no_space_for_the_index() {
    let site = with_later_fault("fail=cuMemAlloc_v2 code=2");
    assert_the_cpu_takes_over(&site, "cuMemAlloc failed with CUDA_ERROR_OUT_OF_MEMORY");
}

#[test]
fn no_write_fails_on_an_error_code_that_nobody_knows() {
    let site = with_later_fault("fail=cuLaunchKernel after=3 code=654");
    assert_the_cpu_takes_over(&site, "cuLaunchKernel failed with error 654");
}

#[test]
fn a_gpu_that_answers_wrongly_is_refused_or_passed_over() {
    let site = with_gpu("corrupt=1");
    let message = site.refused(&["mount", "store", "mnt", "--device", "gpu"], 1);
    assert!(message.contains("wrong answer"), "{message}");
    site.mount(&["--index", "backref"]);
    assert_ne!(site.stats()["device"], "gpu");

    let (_, report) = site.json(&["devices"]);
    let line = report["devices"].as_array().unwrap().last().unwrap();
    assert!(
        line["passed"] == false && report["chosen"] != "gpu",
        "{report}"
    );
    assert_eq!(
        line["error"],
        "the GPU gave a wrong answer in its self-test"
    );
}

#[test]
fn devices_chooses_the_processor_over_a_slow_gpu() {
    let text = with_gpu("delay=10").ok(&["devices"]);
    assert!(
        text.contains("Stand-in 0, compute capability 8.0"),
        "{text}"
    );
    assert!(
        text.ends_with("it outruns the GPU and its bus.\n"),
        "{text}"
    );
}

#[test]
fn a_mount_that_the_cpu_wins_never_starts_the_driver() {
    let mut site = with_gpu("");
    let trace = site.outside("trace");
    (site.environment).push(("STANDIN_TRACE".into(), trace.clone()));
    let mut mount = site.mount_in_foreground(&["--index", "backref"]);
    fs::write(site.path("file"), noise(1, MIB)).unwrap();
    site.unmount();
    assert!(mount.wait().unwrap().success());
    let trace = fs::read_to_string(trace).unwrap();
    assert!(trace.contains("fingerprint_roots"), "it was tried: {trace}");
    assert!(!trace.contains(&format!("cuInit in {}\n", mount.id())));
}

#[test]
fn a_toolkits_stub_does_not_hide_the_driver() {
    let mut site = with_gpu("");
    let stub = site.outside("libcuda.so");
    let flags = ["-shared", "-xc", "/dev/null", "-o"];
    succeed(Command::new("cc").args(flags).arg(stub));
    let is_path = |(name, _): &&mut (String, _)| name == "LD_LIBRARY_PATH";
    let stubs = site.outside("");
    let (_, path) = site.environment.iter_mut().find(is_path).unwrap();
    *path = std::env::join_paths([&stubs, path]).unwrap().into();
    assert_eq!(site.ok(&["chunks", "/dev/null", "--device", "gpu"]), "");
}
