//! What `extract` writes, and what it leaves alone.

use crate::support::*;

#[test]
fn nothing_is_replaced_without_overwrite() {
    Site::new().script(
        r#"mkdir src/d; echo old >src/d/a; echo b >src/d/b; backup
        mkdir -p to/d; echo mine >to/d/a; echo extra >to/d/extra
        exits 1 dedupfs extract store s@latest --to to; grep 'd/a: it exists already' said
        test "$(cat to/d/a to/d/b | xargs)" = 'mine b'
        dedupfs extract store s@latest --to to --overwrite --json >outcome
        test "$(cat to/d/* | xargs)" = 'old b extra'; test "$(key files <outcome) $(key logical_bytes <outcome)" = '2 6'"#,
    );
}

#[test]
fn links_in_the_destination_lead_nowhere_outside() {
    Site::new().script(
        r#"mkdir src/d outside to; echo new >src/d/a; echo new >src/f; echo new >src/h; backup
        echo mine >outside/f; ln -s ../outside to/d; ln -s ../outside/f to/f; ln outside/f to/h
        exits 1 dedupfs extract store s@latest --to to
        dedupfs extract store s@latest --to to --overwrite
        test "$(ls outside) $(cat outside/f)" = 'f mine'; diff -r src to"#,
    );
}

#[test]
fn what_is_above_the_extracted_paths_is_not_overwritten() {
    Site::new().script(
        r#"mkdir -p src/home/ann to/disk/bob to/tmp; touch src/home/ann/notes; ln -s disk to/home; chmod 1777 to/tmp
        backup_as whole; dedupfs backup store src/home/ann --root src --name part
        for what in 'whole home/ann' part; do
            exits 1 dedupfs extract store $what --to to --overwrite; grep 'home: it is a link' said; test -d to/home/bob
        done
        echo rows | dedupfs backup store --stdin --as tmp/dump --name dump
        dedupfs extract store dump --to to --overwrite; test "$(stat -c %a to/tmp) $(cat to/tmp/dump)" = '1777 rows'"#,
    );
}

#[test]
fn paths_keep_their_places_and_a_missing_one_writes_nothing() {
    Site::new().script(
        r#"one_of_each; backup
        dedupfs extract store s@latest /a/b/ large a/b/small --to to
        test "$(cd to; find . -type f | sort | xargs)" = './a/b/small ./large'; cmp src/large to/large
        exits 1 dedupfs extract store s@latest large nothing --to none; grep nothing said; test ! -e none
        exits 1 dedupfs extract store other@latest --to none
        dedupfs extract store s@latest --to none --dry-run | grep 'would write'; test ! -e none
        exits 1 dedupfs extract store s@latest --to store/packs"#,
    );
}

#[test]
fn an_archive_has_all_that_the_files_had() {
    Site::new().script(
        r#"one_of_each; backup; mkdir to
        dedupfs extract store s@latest --tar | tar -xpC to --xattrs --xattrs-include='*'
        touch -r src to; setfattr -n user.colour -v blue to; same src to
        exits 1 dedupfs extract store s@latest --tar >/dev/full"#,
    );
}

#[test]
fn a_damaged_file_is_named_and_left_out_and_the_next_backup_heals_it() {
    let site = Site::new();
    site.script("dedupfs init store --parity 0");
    let bad = noise(1, 3_000_000);
    std::fs::write(site.outside("src/bad"), &bad).unwrap();
    site.script("seq 100000 >src/good; backup_as s@1");
    for pack in site.packs() {
        let bytes = std::fs::read(&pack).unwrap();
        if let Some(at) = memchr::memmem::find(&bytes, &bad[2_500_000..][..32]) {
            flip_byte(&pack, at as u64);
        }
    }
    site.script(
        r#"exits 1 dedupfs extract store s@1 --to to; grep 'bad: it is damaged' said
        test "$(ls -A to)" = good; cmp src/good to/good
        exits 1 dedupfs cat store s@1 bad >part; exits 1 dedupfs extract store s@1 --tar >archive
        dedupfs fsck --data store || true
        backup; restores; restores s@1"#,
    );
}
