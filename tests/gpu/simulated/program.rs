//! The program with a GPU that fails.

use std::fs::{self, File};
use std::io::Write;

use dedupfs::gpu::marks::PAIRS;

use crate::program::{ON_CPU, ON_GPU, live_chunks, with_gpu};
use crate::support::samples::MIB;
use crate::support::{assert_holds, noise};

/// Writes through a mount whose GPU works at first, and then fails with `cause`.
fn write_while_the_gpu_fails(settings: &str, cause: &str) {
    let site = with_gpu(settings);
    let log = site.outside("log");
    let mut mount = site.mount_with_log(&ON_GPU, File::create(&log).unwrap());
    assert_eq!(site.stats()["device"], "gpu");
    let data = noise(1, 16 * MIB);
    let mut file = File::create(site.path("first")).unwrap();
    data.chunks(100_003)
        .for_each(|part| file.write_all(part).unwrap());
    file.sync_all().unwrap();
    drop(file);
    assert_ne!(site.stats()["device"], "gpu");
    site.unmount();
    assert!(mount.wait().unwrap().success());
    let log = fs::read_to_string(log).unwrap();
    let warnings: Vec<_> = log.lines().filter(|line| !line.contains("INFO")).collect();
    assert!(warnings.len() == 1 && warnings[0].contains(cause), "{log}");

    // The same bytes add no chunk, so the fault has moved no cut.
    let chunks = live_chunks(&site);
    site.mount(&ON_CPU);
    assert_holds(&site.path("first"), &data);
    fs::write(site.path("second"), &data).unwrap();
    site.unmount();
    assert_eq!(live_chunks(&site), chunks);
    site.assert_clean();
}

#[test]
fn no_write_fails_when_the_gpu_is_lost_in_mid_file() {
    write_while_the_gpu_fails(
        "fail=cuStreamSynchronize after=25",
        "CUDA_ERROR_LAUNCH_FAILED",
    );
}

#[test]
fn no_write_fails_when_the_gpu_has_no_room_for_the_index() {
    // Each lane has two buffers, and the index's self-test takes one more. Next come its tags.
    let at_the_start = 2 * (2 * PAIRS + 1) + 1;
    let settings = format!("fail=cuMemAlloc_v2 code=2 after={at_the_start}");
    write_while_the_gpu_fails(&settings, "cuMemAlloc failed with CUDA_ERROR_OUT_OF_MEMORY");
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
