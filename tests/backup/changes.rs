//! What a second backup reads, and what it adds.

use crate::support::*;

#[test]
fn a_quiet_night_reads_no_file_and_adds_no_page() {
    Site::new().script(
        r#"one_of_each; backup; backup --json >second.json
        for zero in changed_files read_bytes; do test "$(key $zero <second.json)" = 0; done
        test "$(key added_bytes <second.json)" -lt 200
        test "$(names | wc -l)" = 2; restores"#,
    );
}

#[test]
fn a_change_that_hides_its_mtime_is_seen() {
    Site::new().script(
        r#"echo old >src/file; echo same >src/other; touch -r src/file stamp; backup
        echo new >src/file; touch -r stamp src/file
        test "$(backup --json | key changed_files)" = 1; restores"#,
    );
}

#[test]
fn a_change_right_after_a_backup_is_seen() {
    Site::new().script(
        r#"for n in $(seq 10 25); do
            echo $n >src/file; backup -q; test "$(dedupfs cat store s@latest file)" = $n
        done"#,
    );
}

#[test]
fn a_changed_file_is_stored_as_a_delta_of_its_last_version() {
    let site = Site::new();
    let old = noise(1, 3_000_000);
    site.script("");
    for (name, len) in [("large", old.len()), ("small", 20_000)] {
        std::fs::write(site.outside("src").join(name), &old[old.len() - len..]).unwrap();
    }
    site.script("backup");
    for (name, len) in [("large", old.len()), ("small", 20_000)] {
        let new = edited(&old[old.len() - len..], 2, 5000);
        std::fs::write(site.outside("src").join(name), new).unwrap();
    }
    site.script(r#"test "$(backup --json | key added_bytes)" -lt 30000; restores"#);
}

#[test]
fn a_file_that_will_not_hold_still_is_named() {
    Site::new().script(
        r#"echo calm >src/calm; head -c 30M /dev/urandom >src/busy
        python3 -c 'import os; file = os.open("src/busy", os.O_WRONLY)
while True: os.pwrite(file, b"x", 0)' &
        trap "kill $!" EXIT
        until [ "$(head -c1 src/busy)" = x ]; do sleep 0.1; done
        exits 3 backup; grep 'busy changed each time' said; test "$(grep -c calm said)" = 0
        test "$(dedupfs cat store s@latest calm)" = calm"#,
    );
}

#[test]
fn a_dry_run_names_what_it_would_read_and_stores_nothing() {
    Site::new().script(
        r#"echo a >src/a; echo b >src/b
        backup --dry-run | grep 'would read 2 files'; test ! -e store
        backup; echo more >>src/b
        test "$(backup --dry-run | head -n -1)" = "$PWD/src/b"; test "$(names | wc -l)" = 1"#,
    );
}

#[test]
fn jobs_share_no_series_by_accident_and_names_never_clash() {
    Site::new().script(
        r#"mkdir src/a-b src/a; mkdir src/a/b
        for source in src/a-b src/a/b src/a/b; do dedupfs backup store $source --time 2020-01-01T00:00Z; done
        test "$(names | cut -d@ -f1 | sort -u | wc -l)" = 2; names | grep '@2020-01-01T000000Z\.2$'
        dedupfs backup store src --name taken; exits 1 dedupfs backup store src --name taken"#,
    );
}

#[test]
fn a_hard_link_can_join_a_directory_that_is_otherwise_unchanged() {
    Site::new().script(
        r#"mkdir src/a src/b; echo 1 >src/a/old; echo 2 >src/b/file; backup
        ln src/b/file src/a/link; backup; restores
        test back/a/link -ef back/b/file"#,
    );
}
