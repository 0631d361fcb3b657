//! The program as users run it, with a GPU and without.

use std::fs::{self, File};
use std::io::Write;

use dedupfs::chunk::Cpu;
use serde_json::Value;

use crate::gpu::standin;
use crate::support::samples::{CONTENT_DEFINED, MIB, real_tar};
use crate::support::{Site, assert_holds, noise};

pub const ON_GPU: [&str; 6] = [
    "--device",
    "gpu",
    "--index",
    "backref",
    "--chunk-size",
    "4K",
];
pub const ON_CPU: [&str; 6] = [
    "--device",
    "scalar",
    "--index",
    "hashmap",
    "--chunk-size",
    "4K",
];

/// A site whose program finds a GPU. `settings` are the stand-in's.
pub fn with_gpu(settings: &str) -> Site {
    let mut site = Site::new();
    site.environment.extend(standin::environment(settings));
    site
}

fn without_gpu() -> Site {
    let mut site = Site::new();
    site.environment
        .push(("CUDA_VISIBLE_DEVICES".into(), "".into()));
    site
}

/// A mount builds its index, and so tests those kernels, in the background. A write waits for that.
pub fn wait_for_the_index(site: &Site) {
    let mut file = File::create(site.path("first write")).unwrap();
    file.write_all(&noise(0, 64 << 10)).unwrap();
    file.sync_all().unwrap();
}

/// Their number and bytes, less the tails that a timed commit in mid-file has left behind.
pub fn live_chunks(site: &Site) -> [u64; 2] {
    site.ok(&["gc", "store"]);
    [site.stat("chunks"), site.stat("unique_bytes")]
}

/// Writes and deletes files that overlap, with a mount for each of `flags`. Returns the live
/// chunks after each.
fn history(flags: [[&str; 6]; 3]) -> Vec<[u64; 2]> {
    let site = with_gpu("");
    let data = noise(1, 12 * MIB);
    let parts = [
        &data[..6 * MIB],
        &data[3 * MIB + 1..9 * MIB],
        &data[MIB + 7..],
    ];
    let mut figures = Vec::new();
    for (step, flags) in flags.iter().enumerate() {
        site.mount(&[&flags[..], &["--no-delta"]].concat());
        let twice = parts[step].repeat(2);
        fs::write(site.path(step.to_string()), &twice).unwrap();
        if step == 1 {
            fs::remove_file(site.path("0")).unwrap();
            site.ok(&["gc", "mnt"]);
            fs::write(site.path("again"), &data[..2 * MIB]).unwrap();
        }
        assert_eq!(site.stats()["device"], flags[1]);
        site.remount(flags);
        assert_holds(&site.path(step.to_string()), &twice);
        figures.push(live_chunks(&site));
        site.unmount();
    }
    site.assert_clean();
    figures
}

#[test]
fn a_mount_on_the_gpu_stores_what_one_on_the_cpu_does_across_remounts_and_deletes() {
    let expected = history([ON_CPU; 3]);
    assert!(expected[2][1] < 13 * MIB as u64, "{expected:?}");
    assert_eq!(history([ON_GPU; 3]), expected);
    let scan = ON_CPU.map(|flag| if flag == "hashmap" { "backref" } else { flag });
    assert_eq!(history([ON_CPU, ON_GPU, scan]), expected);
}

#[test]
fn chunks_prints_the_same_on_the_gpu() {
    let site = with_gpu("");
    fs::write(site.outside("tar"), real_tar(3 * MIB)).unwrap();
    for algorithm in CONTENT_DEFINED.map(|algorithm| algorithm.to_string()) {
        let on = |device| site.run(&["chunks", "tar", "--chunker", &algorithm, "--device", device]);
        // Comparing standard error too shows that the CPU has not taken over.
        let output = on("gpu");
        assert!(
            output.status.success() && output == on("scalar"),
            "{algorithm}"
        );
    }
}

#[test]
fn asking_for_a_gpu_where_there_is_none_exits_1_and_makes_no_store() {
    let site = without_gpu();
    for call in [
        &["mount", "store", "mnt"][..],
        &[
            "mount",
            "store",
            "mnt",
            "--chunker",
            "fixed",
            "--index",
            "backref",
        ],
        &["chunks", "/dev/null"],
    ] {
        let message = site.refused(&[call, &["--device", "gpu"]].concat(), 1);
        assert!(
            message.contains("no GPU can be used, as the NVIDIA driver"),
            "{message}"
        );
        assert!(!site.is_mounted() && !site.store.exists());
    }
}

fn assert_passed_and_timed(line: &Value) {
    let speeds = line["bytes_per_second"].as_object().unwrap();
    assert!(line["passed"] == true && speeds.len() == 4, "{line}");
}

#[test]
fn devices_tests_each_vector_unit_and_says_why_there_is_no_gpu() {
    let site = without_gpu();
    let (code, report) = site.json(&["devices"]);
    let lines = report["devices"].as_array().unwrap();
    assert_eq!((code, lines.len()), (0, Cpu::available().count()));
    lines.iter().for_each(assert_passed_and_timed);
    let widest = Cpu::widest().device().to_string();
    assert_eq!(report["chosen"], widest);
    let verdict = format!("chooses {widest}: it is the widest unit, and the NVIDIA driver");
    assert!(site.ok(&["devices"]).contains(&verdict));
}

#[test]
fn devices_tests_and_times_the_gpu() {
    let (code, report) = with_gpu("").json(&["devices"]);
    let line = &report["devices"][Cpu::available().count()];
    assert!(code == 0 && line["device"] == "gpu", "{report}");
    assert_passed_and_timed(line);
}
