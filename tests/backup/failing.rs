//! Backups that do not reach their end.

use crate::support::*;

#[test]
fn after_a_kill_there_is_no_snapshot_and_what_had_arrived_is_not_stored_again() {
    for site in [Site::new(), Site::mounted(&[])] {
        site.script(
            r#"head -c 60M /dev/urandom >data; mkfifo pipe
            "$DEDUPFS" backup store --stdin --as data --series s <pipe & backup=$!
            exec 3>pipe; cat data >&3
            # A commit comes every few seconds, and nothing but time shows it from outside.
            sleep 8; kill -9 $backup; exec 3>&-; wait $backup || true
            test -z "$(names)"; dedupfs fsck --data store
            test "$(dedupfs backup store --stdin --as data --series s --json <data | key added_bytes)" -lt 20000000
            dedupfs cat store s@latest data | cmp - data"#,
        );
        site.assert_clean();
    }
}

#[test]
fn a_full_store_gets_no_snapshot_and_no_damage() {
    let site = Site::new();
    site.script(
        r#"dedupfs init store --max-size 100M; echo first >src/first; backup_as s@1
        head -c 120M /dev/urandom >src/large
        exits 1 backup; grep full said
        test "$(names)" = s@1; dedupfs fsck --data store
        dedupfs config store max-size=300M
        test "$(backup --json | key added_bytes)" -lt 100000000; restores"#,
    );
    site.assert_clean();
}

#[test]
fn a_snapshot_that_is_deleted_while_it_is_read_comes_out_whole() {
    Site::mounted(&[]).script(
        r#"head -c 60M /dev/urandom >src/data; backup_as only
        dedupfs cat store only data | {
            dd bs=1M count=1 iflag=fullblock status=none; dedupfs snapshot delete store only >&2; dedupfs gc store >&2; cat
        } | cmp - src/data"#,
    );
}
