//! What each kernel costs. Counts are exact, so the manual's table is checked against them.

use std::ffi::CStr;

use dedupfs::chunk::mincdc;
use dedupfs::gpu::Gpu;
use dedupfs::gpu::marks::Kernel;
use dedupfs::gpu::tags::{Scanner, Tags};

use crate::gpu::cuts::BATCH;
use crate::gpu::fingerprints::fingerprints_of;
use crate::gpu::marks::{marks_of, rabin_kernel};
use crate::gpu::standin::Driver;
use crate::support::samples::noise;

const MANUAL: &str = include_str!("../../../docs/internals/gpu.md");

/// Each count for one byte of input.
struct Costs {
    instructions: f64,
    loads: f64,
    transactions: f64,
    bank_conflicts: f64,
}

impl Costs {
    fn of(driver: &Driver, input_bytes: usize, work: impl FnOnce()) -> Costs {
        driver.reset("");
        work();
        let for_a_byte = |name: &CStr| driver.count(name) as f64 / input_bytes as f64;
        Costs {
            instructions: for_a_byte(c"instructions"),
            loads: for_a_byte(c"loads"),
            transactions: for_a_byte(c"transactions"),
            bank_conflicts: for_a_byte(c"bank conflicts"),
        }
    }

    fn row(&self, name: &str) -> String {
        let Costs {
            instructions,
            loads,
            transactions,
            bank_conflicts,
        } = self;
        let memory = format!("{loads:.2} | {transactions:.4} | {bank_conflicts:.4}");
        format!("| {name} | {instructions:.1} | {memory} |")
    }
}

/// Each chunking kernel, and the bytes that it writes for one of input.
fn chunking_kernels() -> [(&'static str, Kernel, f64); 4] {
    [
        (
            "`mark_mincdc`",
            Kernel::MinCdc {
                multiplier: mincdc::MULTIPLIER,
            },
            1.0 / 16.0,
        ),
        (
            "`mark_seqcdc`",
            Kernel::SeqCdc {
                length: 7,
                decreasing: false,
            },
            1.0 / 4.0,
        ),
        ("`mark_modk`", Kernel::ModK { threshold: 1 }, 1.0 / 8.0),
        ("`mark_rabin`", rabin_kernel(1), 1.0 / 8.0),
    ]
}

fn chunking_costs(driver: &Driver, kernel: Kernel) -> Costs {
    Costs::of(driver, BATCH, || drop(marks_of(kernel, &noise(BATCH))))
}

/// The rows for both fingerprint kernels together. The chunks start at odd offsets.
fn fingerprint_rows(driver: &Driver) -> Vec<String> {
    let data = noise(BATCH + 1);
    let row = |kib: usize| {
        let starts = (1..BATCH).step_by(kib << 10);
        let chunks: Vec<_> = starts.map(|at| at..at + (kib << 10)).collect();
        let costs = Costs::of(driver, BATCH, || drop(fingerprints_of(&data, &chunks)));
        costs.row(&format!("both `fingerprint` kernels, chunks of {kib} KiB"))
    };
    [64, 4].map(row).into()
}

fn random_tags(count: usize) -> Vec<u32> {
    noise(4 * count)
        .as_chunks()
        .0
        .iter()
        .map(|&bytes| u32::from_le_bytes(bytes))
        .collect()
}

/// The rows for the index. Half of each batch is among the earlier tags.
fn index_rows(driver: &Driver) -> Vec<String> {
    let mut scanner = Scanner::new(&Gpu::shared().unwrap()).unwrap();
    let tags = random_tags(BATCH / 4 + 256);
    let earlier = Tags {
        all: &tags[..BATCH / 4],
        generation: 0,
    };
    let mut rows = Vec::new();
    for count in [32, 512] {
        let mut batch = tags[earlier.all.len() - count / 2..][..count].to_vec();
        batch.sort_unstable();
        let costs = Costs::of(driver, BATCH, || {
            let found = scanner.positions(earlier, 0, &batch).unwrap().unwrap();
            assert_eq!(found.len(), count / 2);
        });
        rows.push(costs.row(&format!("`find_earlier`, batch of {count}")));
    }
    let batch = &tags[..512];
    let costs = Costs::of(driver, size_of_val(batch), || {
        assert_eq!(scanner.first_equal(batch), Ok(Some((0..512).collect())));
    });
    rows.push(costs.row("`find_first_equal`, batch of 512"));
    rows
}

#[test]
fn the_chunking_kernels_are_coalesced_and_have_no_bank_conflicts() {
    let driver = Driver::load();
    for (name, kernel, output) in chunking_kernels() {
        let costs = chunking_costs(&driver, kernel);
        // A block reads 129 stripes to mark 128, and a transaction moves 32 bytes.
        assert_eq!(
            costs.transactions,
            (129.0 / 128.0 + output) / 32.0,
            "{name}"
        );
        assert_eq!(costs.bank_conflicts, 0.0, "{name}");
    }
}

#[test]
fn the_manual_has_the_counts() {
    let driver = Driver::load();
    let chunking = chunking_kernels();
    let rows = chunking.map(|(name, kernel, _)| chunking_costs(&driver, kernel).row(name));
    let table = [
        rows.to_vec(),
        fingerprint_rows(&driver),
        index_rows(&driver),
    ]
    .concat()
    .join("\n");
    assert!(
        MANUAL.contains(&table),
        "docs/internals/gpu.md should have these rows:\n{table}"
    );
}
