//! What goes to the GPU, and how.

use dedupfs::chunk::offload::SMALLEST_BATCH;
use dedupfs::chunk::{Algorithm, Chunker, Device};
use dedupfs::gpu::Gpu;
use dedupfs::gpu::marks::Kernel;
use dedupfs::gpu::ring::{LANES, Ring};
use dedupfs::ingest::{Buffer, Cutter, FilePart};
use dedupfs::store::Settings;

use crate::gpu::backref::Both;
use crate::gpu::cuts::on_gpu;
use crate::gpu::standin::Driver;
use crate::support::samples::*;

#[test]
fn a_batch_crosses_the_bus_once_and_allocates_nothing() {
    let driver = Driver::load();
    let cutter = Cutter::new(&Settings::default(), Device::Gpu).unwrap();
    let data = noise(MIB);
    let cut = |mut buffer: Buffer| {
        buffer.extend_from_slice(&data);
        let batch = cutter.cut(buffer, &[FilePart::whole(&data, 0, true)]);
        assert!(batch.spans.len() > 10 && batch.spans.iter().all(|it| it.claim.is_some()));
    };
    (0..LANES).for_each(|_| cut(Buffer::default()));
    for (buffer, direct) in [(Buffer::default(), 0), (cutter.pinned_buffer().unwrap(), 1)] {
        driver.reset("");
        let start = buffer.as_ptr().addr();
        cut(buffer);
        assert_eq!(driver.count(c"cuLaunchKernel"), 3);
        assert!((MIB..MIB + KIB).contains(&driver.count(c"bytes to device")));
        assert_eq!(usize::from(driver.count(c"last batch") == start), direct);
        assert_eq!(
            driver.count(c"cuMemAlloc_v2") + driver.count(c"cuMemHostAlloc"),
            0
        );
    }
}

#[test]
fn small_files_stay_on_the_cpu() {
    let driver = Driver::load();
    let chunker = on_gpu(Algorithm::MinCdc, KIB);
    driver.reset("");
    for (len, launches) in [(0, 0), (SMALLEST_BATCH - 1, 0), (SMALLEST_BATCH, 1)] {
        cut(&chunker, &noise(len), true, 1);
        assert_eq!(driver.count(c"cuLaunchKernel"), launches);
    }
}

#[test]
fn a_thread_that_will_not_wait_is_turned_away_while_the_ring_is_full() {
    let driver = Driver::load();
    let kernel = Kernel::ModK { threshold: 1 };
    let ring = Ring::new(&Gpu::shared().unwrap(), KIB).unwrap();
    let mark = || ring.with_batch(b"bytes", false, |batch| batch.marks(kernel).map(drop));
    let is_marked = || mark().unwrap().is_some();
    driver.pause(true);
    std::thread::scope(|scope| {
        let holders: Vec<_> = (0..LANES).map(|_| scope.spawn(is_marked)).collect();
        while driver.count(c"cuStreamSynchronize") < LANES {
            std::thread::yield_now();
        }
        let got_in = is_marked();
        driver.pause(false);
        assert!(!got_in && holders.into_iter().all(|holder| holder.join().unwrap()));
    });
    assert!(is_marked());
}

#[test]
fn auto_times_the_gpu_and_closes_one_that_is_slower() {
    let driver = Driver::load();
    drop(on_gpu(Algorithm::MinCdc, KIB));
    let self_test = driver.count(c"cuLaunchKernel");
    driver.reset("delay=50");
    let chunker = Chunker::new(Algorithm::MinCdc, KIB, Device::Auto).unwrap();
    assert!(driver.count(c"cuLaunchKernel") > self_test);
    assert_ne!(chunker.device(), Device::Gpu);
    let both = Both::new(Device::Auto);
    assert_ne!(both.backref.device(), Device::Gpu);
    assert_eq!(driver.count(c"contexts"), 0);
}

#[test]
fn a_named_vector_unit_leaves_the_driver_alone() {
    let driver = Driver::load();
    let _unused = (reference(Algorithm::MinCdc, KIB), Both::new(Device::Scalar));
    assert_eq!(driver.count(c"any"), 0);
}

#[test]
fn each_tag_crosses_the_bus_once() {
    let driver = Driver::load();
    let both = Both::new(Device::Gpu);
    both.fill(1..50_000);
    both.compare([1], 0);
    driver.reset("");
    both.fill(50_000..50_100);
    assert_eq!(both.compare([1, 50_099], 0), 2);
    assert_eq!(driver.count(c"cuLaunchKernel"), 1);
    assert!(driver.count(c"bytes to device") < 500);
}
