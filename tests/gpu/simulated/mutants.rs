//! The tests notice wrong PTX. Each case runs the program's self-tests on a damaged copy.

use std::fs;

use crate::gpu::program::with_gpu;

const SHIPPED: &str = include_str!("../../../kernels/all.ptx");
const MISCOMPILED: &str = include_str!("miscompiled.ptx");
const BARRIER: &str = "bar.sync \t0;";

/// What the program and the stand-in complain of when `kernel` comes from `ptx`.
fn complaints(ptx: &str, kernel: &str) -> String {
    let mut site = with_gpu("");
    fs::write(site.outside("ptx"), ptx).unwrap();
    site.environment
        .push(("STANDIN_PTX".into(), site.outside("ptx")));
    let output = match kernel.strip_prefix("mark_") {
        Some(name) => site.run(&["chunks", "/dev/null", "--device", "gpu", "--chunker", name]),
        None => site.run(&["devices"]),
    };
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let is_complaint = |line: &&str| line.contains("faults:") || line.contains("wrong answer");
    let complaints: Vec<&str> = text.lines().filter(is_complaint).collect();
    assert!(output.status.success() || !complaints.is_empty(), "{text}");
    complaints.join("\n")
}

/// The shipped PTX with the text `old` at `position` changed to `new`.
fn replace_at(position: usize, old: &str, new: &str) -> String {
    [&SHIPPED[..position], new, &SHIPPED[position + old.len()..]].concat()
}

/// The kernel that the text at `position` belongs to.
fn kernel_at(position: usize) -> &'static str {
    let (_, entry) = SHIPPED[..position].rsplit_once(".entry ").unwrap();
    entry.split_once('(').unwrap().0
}

#[test]
fn the_shipped_ptx_passes_the_same_runs() {
    for kernel in ["mark_rabin", "find_earlier"] {
        assert_eq!(complaints(SHIPPED, kernel), "");
    }
}

#[test]
fn the_miscompiled_kernels_read_beyond_shared_memory() {
    for kernel in ["mark_rabin", "mark_modk"] {
        let complaints = complaints(MISCOMPILED, kernel);
        assert!(
            complaints.starts_with(&format!("{kernel} faults: OutOfBounds")),
            "{complaints}"
        );
    }
}

#[test]
fn no_barrier_can_be_removed() {
    let barriers: Vec<_> = SHIPPED.match_indices(BARRIER).collect();
    let shares_memory = |kernel: &&str| kernel.contains(".shared ");
    assert!(
        barriers.len()
            >= SHIPPED
                .split(".entry ")
                .skip(1)
                .filter(shares_memory)
                .count()
    );
    for (position, _) in barriers {
        let kernel = kernel_at(position);
        let complaints = complaints(&replace_at(position, BARRIER, ""), kernel);
        // Which of the two depends on whether the reader or the writer runs first.
        let faults = ["Race", "UninitialisedMemory"].map(|it| format!("{kernel} faults: {it}"));
        assert!(
            faults.iter().any(|it| complaints.starts_with(it)),
            "{kernel}: {complaints}"
        );
    }
}

#[test]
fn one_changed_constant_gives_a_wrong_answer_in_each_kernel() {
    for (kernel, old, new) in [
        // The bytes of a window.
        ("mark_mincdc", ", 17185;", ", 17184;"),
        // The index into a table of nibbles.
        ("mark_rabin", ", 60;", ", 28;"),
        // The rotation by a byte.
        ("mark_modk", ", 23;", ", 24;"),
        // The byte of a word.
        ("mark_seqcdc", ", 17473;", ", 17472;"),
        // A rotation in a leaf, and in a parent.
        ("fingerprint_leaves", ", 12;", ", 13;"),
        ("fingerprint_roots", ", 12;", ", 13;"),
        // The root of the search tree.
        ("find_earlier", "%r35, 1;", "%r35, 2;"),
        // The position among four tags.
        ("find_first_equal", ", 2, 3,", ", 3, 3,"),
    ] {
        let mut positions = SHIPPED.rmatch_indices(old).map(|(position, _)| position);
        let position = positions.find(|&position| kernel_at(position) == kernel);
        let position = position.unwrap_or_else(|| panic!("{kernel} no longer has `{old}`"));
        let complaints = complaints(&replace_at(position, old, new), kernel);
        assert!(
            complaints.contains("wrong answer"),
            "{kernel}: {complaints}"
        );
    }
}
