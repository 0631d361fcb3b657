//! A backup on the GPU stores what one on the CPU does.

use std::fs;

use crate::gpu::program::with_gpu;
use crate::support::samples::{MIB, real_tar};
use crate::support::{Site, assert_holds};

fn back_up(site: &Site, device: &str) {
    let call = format!("backup store src --root src --series {device} --device {device}");
    site.ok(&call.split(' ').collect::<Vec<_>>());
}

#[test]
fn large_and_small_files_get_the_chunks_that_the_cpu_gives_them() {
    let mut site = with_gpu("");
    let trace = site.outside("trace");
    site.environment
        .push(("STANDIN_TRACE".into(), trace.clone()));
    let tar = real_tar(7 * MIB);
    let (large, rest) = tar.split_at(5 * MIB);
    let files: Vec<_> = [large, &[], b"a"]
        .into_iter()
        .chain(rest.chunks(150_001))
        .collect();
    fs::create_dir(site.outside("src")).unwrap();
    for (number, bytes) in files.iter().enumerate() {
        fs::write(site.outside(format!("src/{number}")), bytes).unwrap();
    }
    back_up(&site, "gpu");
    let launches = || {
        let trace = fs::read_to_string(&trace).unwrap();
        trace
            .lines()
            .filter(|&it| it == "fingerprint_roots")
            .count()
    };
    let (bytes, with_reading) = (site.stat("snapshot_only_bytes"), launches());
    // A quiet night has only the launches of the self-tests.
    fs::write(&trace, "").unwrap();
    back_up(&site, "gpu");
    assert!(with_reading >= launches() + 2);

    assert!(bytes > 0);
    back_up(&site, "scalar");
    assert_eq!(site.stat("snapshot_only_bytes"), bytes);
    site.ok(&["extract", "store", "gpu@latest", "--to", "back"]);
    for (number, bytes) in files.iter().enumerate() {
        assert_holds(&site.outside(format!("back/{number}")), bytes);
    }
    site.assert_clean();
}
