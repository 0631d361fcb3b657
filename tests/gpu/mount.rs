//! A mount on the GPU stores real data as one on the CPU does, with each chunker that has a kernel.

use std::fs;

use dedupfs::chunk::Algorithm;

use crate::gpu::program::{live_chunks, wait_for_the_index, with_gpu};
use crate::support::samples::{MIB, real_tar};
use crate::support::{Site, assert_holds};

const GPU: [&str; 4] = ["--device", "gpu", "--index", "backref"];
const CPU: [&str; 4] = ["--device", "scalar", "--index", "hashmap"];

/// A tar, and a file that repeats a part of it from an odd offset on, within one batch too.
fn files() -> [Vec<u8>; 2] {
    let tar = real_tar(4 * MIB);
    let repeats = [&tar[MIB + 7..2 * MIB], &tar[3 * MIB..][..MIB / 2].repeat(3)].concat();
    [tar[..3 * MIB].to_vec(), repeats]
}

/// The chunks are small enough that each batch is worth a launch of both kernels of the index.
fn mount(site: &Site, algorithm: Algorithm, device: [&str; 4]) {
    let chunker = [
        "--chunker",
        &algorithm.to_string(),
        "--chunk-size",
        "2K",
        "--no-delta",
    ];
    site.mount(&[&chunker[..], &device].concat());
    wait_for_the_index(site);
}

fn write(site: &Site, prefix: &str, files: &[Vec<u8>]) {
    for (number, bytes) in files.iter().enumerate() {
        fs::write(site.path(format!("{prefix}{number}")), bytes).unwrap();
    }
}

fn compare_with_the_cpu(algorithm: Algorithm, kernel: &str) {
    let files = files();
    let reference = Site::new();
    mount(&reference, algorithm, CPU);
    write(&reference, "cpu", &files);
    reference.unmount();
    let expected = live_chunks(&reference);
    let [_, unique_bytes] = expected;
    assert!(
        unique_bytes < 4 * MIB as u64,
        "the duplicates are found: {expected:?}"
    );

    let mut site = with_gpu("");
    let trace = site.outside("trace");
    site.environment
        .push(("STANDIN_TRACE".into(), trace.clone()));
    mount(&site, algorithm, GPU);
    // This drops the launches of the self-tests.
    fs::write(&trace, "").unwrap();
    write(&site, "gpu", &files);
    assert_eq!(site.stats()["device"], "gpu");
    site.unmount();
    assert_eq!(live_chunks(&site), expected);
    let trace = fs::read_to_string(&trace).unwrap();
    let launches = |name| trace.lines().filter(|&line| line == name).count();
    assert!(launches(kernel) >= 3, "{trace}");
    assert_eq!(launches("fingerprint_roots"), launches(kernel), "{trace}");
    assert!(
        launches("find_earlier") > 0 && launches("find_first_equal") > 0,
        "{trace}"
    );

    // The CPU adds no chunk to this store, so its cuts are the same ones.
    mount(&site, algorithm, CPU);
    for (number, bytes) in files.iter().enumerate() {
        assert_holds(&site.path(format!("gpu{number}")), bytes);
    }
    write(&site, "cpu", &files);
    site.unmount();
    assert_eq!(live_chunks(&site), expected);
    site.assert_clean();
}

#[test]
fn mincdc() {
    compare_with_the_cpu(Algorithm::MinCdc, "mark_mincdc");
}

#[test]
fn seqcdc() {
    compare_with_the_cpu(Algorithm::SeqCdc, "mark_seqcdc");
}

#[test]
fn seqcdc_decreasing() {
    compare_with_the_cpu(Algorithm::SeqCdcDecreasing, "mark_seqcdc");
}

#[test]
fn rabin() {
    compare_with_the_cpu(Algorithm::Rabin, "mark_rabin");
}

#[test]
fn modk() {
    compare_with_the_cpu(Algorithm::ModK, "mark_modk");
}
