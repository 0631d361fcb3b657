//! Whatever the driver does, the answers are right, and the user hears of it once.

use std::io::{Read, Seek};
use std::sync::Arc;

use dedupfs::chunk::offload::SMALLEST_BATCH;
use dedupfs::chunk::{Algorithm, Chunker, Device};

use crate::gpu::backref::Both;
use crate::gpu::cuts::{BATCH, on_gpu};
use crate::gpu::standin::Driver;
use crate::support::samples::*;

/// The call fails alone, or spoils the context for all later calls.
const OUT_OF_MEMORY: u32 = 2;
const DEVICE_LOST: u32 = 719;

/// The lines that this thread logs during `work`.
fn warnings(work: impl FnOnce()) -> Vec<String> {
    let mut file = Arc::new(tempfile::tempfile().unwrap());
    let logger = tracing_subscriber::fmt()
        .with_writer(Arc::clone(&file))
        .finish();
    tracing::subscriber::with_default(logger, work);
    let mut log = String::new();
    file.rewind().unwrap();
    file.read_to_string(&mut log).unwrap();
    log.lines().map(String::from).collect()
}

/// Has the first call of the driver fail, then the second and so on. `scenario` gets the stand-in's
/// settings, and says whether it met the fault.
fn fail_each_call(mut scenario: impl FnMut(&str) -> bool) {
    for code in [OUT_OF_MEMORY, DEVICE_LOST] {
        let settings = (0..).map(|after| format!("fail=any after={after} code={code}"));
        assert!(settings.take_while(|settings| scenario(settings)).count() > 10);
    }
}

#[test]
fn asking_for_a_gpu_that_is_missing_or_wrong_says_why() {
    let driver = Driver::load();
    for (settings, cause, auto_warnings) in [
        ("devices=0", "finds no GPU", 0),
        ("fail=cuInit code=34", "libcuda.so.1) is not installed", 0),
        ("version=11080", "too old for CUDA 12.0", 1),
        (
            "major=6",
            "Stand-in 0 is older than compute capability 7.0",
            1,
        ),
        (
            "fail=cuMemAlloc_v2 code=2",
            "cuMemAlloc failed with CUDA_ERROR_OUT_OF_MEMORY",
            1,
        ),
        // cudarc's enum has neither code. The driver has a name for the first.
        (
            "fail=cuLaunchKernel code=721",
            "failed with CUDA_ERROR_TENSOR_MEMORY_LEAK",
            1,
        ),
        (
            "fail=cuInit code=4294967295",
            "cuInit failed with error 4294967295",
            1,
        ),
        ("corrupt=1", "wrong answer", 1),
    ] {
        for algorithm in CONTENT_DEFINED {
            driver.reset(settings);
            let error = Chunker::new(algorithm, KIB, Device::Gpu)
                .unwrap_err()
                .to_string();
            assert!(error.contains(cause), "{error}");
        }
        driver.reset(settings);
        let logged = warnings(|| {
            let chunker = Chunker::new(Algorithm::MinCdc, KIB, Device::Auto).unwrap();
            assert_ne!(chunker.device(), Device::Gpu);
        });
        assert_eq!(logged.len(), auto_warnings, "{settings}: {logged:?}");
        driver.reset(settings);
        assert_ne!(
            Both::new(Device::Gpu).backref.device(),
            Device::Gpu,
            "{settings}"
        );
    }
}

#[test]
fn a_gpu_that_does_not_open_is_passed_over_for_the_next() {
    let driver = Driver::load();
    driver.reset("devices=2 fail=cuDevicePrimaryCtxRetain code=2");
    assert_eq!(on_gpu(Algorithm::MinCdc, KIB).device(), Device::Gpu);
    assert_eq!(driver.count(c"faults"), 1);
}

#[test]
fn a_fault_at_any_call_of_the_start_is_an_error_and_closes_the_gpu() {
    let driver = Driver::load();
    fail_each_call(|settings| {
        driver.reset(settings);
        let chunker = Chunker::new(Algorithm::MinCdc, KIB, Device::Gpu);
        assert_eq!(chunker.is_err(), driver.count(c"faults") == 1, "{settings}");
        assert_eq!(
            chunker.is_err(),
            driver.count(c"contexts") == 0,
            "{settings}"
        );
        chunker.is_err()
    });
}

#[test]
fn after_a_fault_at_any_call_the_cpu_cuts_that_buffer_and_the_rest() {
    let driver = Driver::load();
    let data = noise(2 * BATCH + 1);
    let expected = cut(&reference(Algorithm::MinCdc, KIB), &data, true, 1);
    fail_each_call(|settings| {
        driver.reset("");
        let chunker = on_gpu(Algorithm::MinCdc, KIB);
        driver.reset(settings);
        let logged = warnings(|| assert!(cut(&chunker, &data, true, 1) == expected));
        let faults = driver.count(c"faults");
        let calls = driver.count(c"any");
        assert_eq!(logged.len(), faults, "{settings}: {logged:?}");
        if faults == 1 {
            assert_ne!(chunker.device(), Device::Gpu);
            assert!(warnings(|| assert!(cut(&chunker, &data, true, 1) == expected)).is_empty());
            assert_eq!(driver.count(c"any"), calls);
        }
        faults == 1
    });
}

#[test]
fn after_a_fault_at_any_call_the_cpu_scans_that_batch_and_the_rest() {
    let driver = Driver::load();
    fail_each_call(|settings| {
        driver.reset("");
        let both = Both::new(Device::Gpu);
        driver.reset(settings);
        let logged = warnings(|| {
            for first in [1, 1001] {
                both.fill(first..first + 1000);
                assert_eq!(both.compare((1..=200).chain(1..=200), 0), 400);
            }
        });
        let faults = driver.count(c"faults");
        assert_eq!(logged.len(), faults, "{settings}: {logged:?}");
        assert_eq!(both.backref.device() == Device::Gpu, faults == 0);
        faults == 1
    });
}

#[test]
fn the_chunker_and_the_index_give_up_together_with_one_warning() {
    let driver = Driver::load();
    let chunker = on_gpu(Algorithm::MinCdc, KIB);
    let both = Both::new(Device::Gpu);
    both.fill(1..1000);
    driver.reset("fail=cuStreamSynchronize");
    let logged = warnings(|| {
        cut(&chunker, &noise(SMALLEST_BATCH), true, 1);
        assert_eq!(both.compare([5], 0), 1);
    });
    assert!(
        logged.len() == 1 && logged[0].contains("the CPU takes over"),
        "{logged:?}"
    );
    assert_ne!(both.backref.device(), Device::Gpu);
}
