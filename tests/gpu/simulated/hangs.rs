//! A call of the driver that never returns. A process gives up on the driver for good, so each case
//! has its own. They mostly sleep, and run side by side.

use std::fs;
use std::thread;

use super::program::{assert_one_warning, assert_the_cpu_takes_over, with_later_fault};
use crate::gpu::program::with_gpu;
use crate::support::Site;
use crate::support::samples::{MIB, noise};

/// No call that does return comes near this, even on a busy machine.
const LIMIT: &str = "5";
const TIMEOUT: &str = "the NVIDIA driver did not answer within 5 s";

fn with_limit(mut site: Site) -> Site {
    site.environment
        .push(("DEDUPFS_GPU_TIMEOUT".into(), LIMIT.into()));
    site
}

/// Runs `case` with the settings that make each of `functions` hang.
fn hang_each(functions: &[&str], case: impl Fn(&str) + Sync) {
    thread::scope(|scope| {
        for function in functions {
            let thread = thread::Builder::new().name(function.to_string());
            let case = &case;
            thread
                .spawn_scoped(scope, move || case(&format!("fail={function} hang=1")))
                .unwrap();
        }
    });
}

#[test]
fn the_cpu_takes_over_from_a_call_that_hangs_under_writers() {
    let functions = ["cuLaunchKernel", "cuStreamSynchronize", "cuMemAlloc_v2"];
    hang_each(&functions, |settings| {
        assert_the_cpu_takes_over(&with_limit(with_later_fault(settings)), TIMEOUT);
    });
}

/// Both the index and the chunker try the GPU, and close it again as it is slow.
#[test]
fn a_mount_starts_on_the_cpu_if_a_call_hangs_while_the_gpu_is_opened_or_closed() {
    let functions = [
        "cuInit",
        "cuDevicePrimaryCtxRetain",
        "cuModuleLoadData",
        "cuMemHostAlloc",
        "cuStreamSynchronize",
        "cuStreamDestroy_v2",
        "cuDevicePrimaryCtxRelease_v2",
    ];
    hang_each(&functions, |settings| {
        let site = with_limit(with_gpu(&format!("{settings} devices=2")));
        let log = site.outside("log");
        let flags = ["--index", "backref"];
        let mut mount = site.mount_with_log(&flags, fs::File::create(&log).unwrap());
        fs::write(site.path("file"), noise(MIB)).unwrap();
        assert_ne!(site.stats()["device"], "gpu");
        site.unmount();
        assert!(mount.wait().unwrap().success());
        assert_one_warning(&log, TIMEOUT);
    });
}

#[test]
fn asking_for_a_gpu_that_hangs_at_the_start_exits_1() {
    let site = with_limit(with_gpu("fail=cuStreamSynchronize hang=1"));
    let message = site.refused(&["mount", "store", "mnt", "--device", "gpu"], 1);
    assert!(message.contains(TIMEOUT), "{message}");
    assert!(!site.is_mounted());
}

#[test]
fn a_time_limit_that_is_not_a_number_of_seconds_is_refused() {
    for limit in ["0", "-1", "5s", ""] {
        let mut site = with_gpu("");
        site.environment
            .push(("DEDUPFS_GPU_TIMEOUT".into(), limit.into()));
        let message = site.refused(&["chunks", "/dev/null", "--device", "gpu"], 1);
        assert!(
            message.contains("DEDUPFS_GPU_TIMEOUT is not a whole number"),
            "{message}"
        );
    }
}
