//! Test suites that others wrote.

use crate::support::{Site, has_root_for};

#[test]
fn pjdfstest_has_no_failure() {
    if !has_root_for("pjdfstest") {
        return;
    }
    // Its tests of EROFS remount, which is the kernel's work and not the mount helper's. They get a
    // process of their own, since others leave deleted files open, and then nothing can remount.
    let report = Site::new().sh_in_private(
        r#"mkdir bin elsewhere
        printf '#!/bin/sh\nexec %s --internal-only "$@"\n' "$(command -v mount)" >bin/mount
        chmod +x bin/mount
        sed '/^allow_remount/s/false/true/' "$HERE/pjdfstest.toml" >remounting.toml
        export PATH=$OUT/bin:$PATH NO_COLOR=1
        "$DEDUPFS" mount store mnt -o allow_other,suid,dev
        cd mnt
        pjdfstest -c "$HERE/pjdfstest.toml" -s "$OUT/elsewhere"
        pjdfstest -c "$OUT/remounting.toml" erofs
        cd ..
        "$DEDUPFS" unmount mnt
        "$DEDUPFS" fsck --data store"#,
    );
    // The first run skips what the second runs, and one test that needs a small limit of links.
    let summaries: Vec<_> = report
        .lines()
        .filter(|line| line.starts_with("Summary"))
        .collect();
    let expected = [
        "Summary: 0 failed, 14 skipped, 384 passed, 0 expected failures, 398 total",
        "Summary: 0 failed, 0 skipped, 13 passed, 0 expected failures, 13 total",
    ];
    assert_eq!(summaries, expected, "{report}");
}

#[test]
fn fsx_reads_what_it_wrote_with_holes_maps_and_copies() {
    let site = Site::mounted(&[]);
    let report = site.sh(
        r#"for seed in 1 2; do fsx -f "$HERE/fsx.toml" -N 3000 -S $seed -P "$OUT" file$seed; done
        sha256sum file* >"$OUT/sums""#,
    );
    assert_eq!(report.matches("A-OK").count(), 2, "{report}");
    site.ok(&["gc", "mnt"]);
    site.check_and_remount(&[]);
    site.sh(r#"sha256sum -c "$OUT/sums""#);
}

#[test]
fn many_processes_at_once_verify_their_data_and_leave_a_clean_store() {
    let fio = r#"fio --aux-path="$OUT" "$HERE/verify.fio""#;
    let site = Site::mounted(&["--memory", "64M"]);
    site.sh(&format!(
        r#"churn() {{
            until [ -e "$OUT/done" ]; do
                mkdir -p $1/a
                head -c 300K /dev/urandom | tee $1/a/file >$1/twin
                cp $1/a/file $1/copy
                ln $1/copy $1/link
                mv $1/a $1/b
                mv -f $1/link contested
                cmp $1/b/file $1/twin
                cmp $1/copy $1/twin
                rm -r $1
            done
        }}
        collect() {{ until [ -e "$OUT/done" ]; do "$DEDUPFS" gc .; sleep 0.5; done; }}
        trap 'touch "$OUT/done"; wait' EXIT
        for worker in "churn one" "churn two" collect; do $worker 2>>"$OUT/log" & workers+=($!); done
        {fio}
        touch "$OUT/done"
        for worker in "${{workers[@]}}"; do wait $worker || {{ tail "$OUT/log"; exit 1; }}; done"#
    ));
    site.check_and_remount(&[]);
    site.sh(&format!("{fio} --verify_only"));
}
