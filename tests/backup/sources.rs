//! What a backup takes, and what it leaves out.

use crate::support::*;

#[test]
fn excludes_are_read_as_git_reads_them() {
    Site::new().script(
        r#"cd src; mkdir -p build deep/build cache; touch a.tmp keep.tmp deep/b.tmp build/x deep/build/x cache/x
        echo 'Signature: 8a477f597d28d172789f06886806bc55' >cache/CACHEDIR.TAG; cd ..
        wanted='cache cache/CACHEDIR.TAG deep deep/build deep/build/x keep.tmp'
        for start in '' '\xef\xbb\xbf'; do for end in '\n' '\r\n'; do
            printf "$start*.tmp$end# a comment$end!keep.tmp$end" >patterns
            backup --exclude-from patterns --exclude /build/ --exclude-caches
            test "$(dedupfs ls -R store s@latest | xargs)" = "$wanted"
        done; done
        iconv -f UTF-8 -t UTF-16 patterns >wide; exits 1 backup --exclude-from wide; grep UTF-8 said
        exits 1 backup --exclude-from missing; grep missing said"#,
    );
}

#[test]
fn sources_keep_their_paths_and_a_missing_one_is_an_error() {
    Site::new().script(
        r#"mkdir -p src/a/b src/c; touch src/a/b/1 src/a/2 src/c/3
        dedupfs backup store src/a/b src/c/3 --root src --name parts
        test "$(dedupfs ls -R store parts | xargs)" = 'a a/b a/b/1 c c/3'
        dedupfs backup store src/c --name whole; test "$(dedupfs ls store whole "$PWD/src/c")" = 3
        exits 1 dedupfs backup store src/c src/missing; grep src/missing said
        exits 1 dedupfs backup store src/a --root src/c
        test "$(names | xargs)" = 'parts whole'
        exits 1 dedupfs backup other src/missing; test ! -e other"#,
    );
}

#[test]
fn a_backup_leaves_out_its_own_store_and_its_mount() {
    Site::mounted(&[]).script(
        r#"echo live >mnt/live; echo data >src/data
        dedupfs backup store . --root . --name all
        dedupfs ls -R store all >listed; grep src/data listed; test "$(grep -c '^store/\|^mnt/' listed)" = 0
        exits 1 dedupfs backup store store/packs"#,
    );
}

#[test]
fn a_sparse_terabyte_stays_sparse() {
    Site::new().script(
        r#"truncate -s 512G src/disk; echo middle >>src/disk; truncate -s 1T src/disk
        test "$(backup --json | key read_bytes)" -lt 100000; restores
        test "$(stat -c %b back/disk)" -lt 1000
        test "$(dd if=back/disk bs=1 skip=512G count=6 status=none)" = middle"#,
    );
}

#[test]
fn a_command_that_fails_makes_no_snapshot() {
    Site::new().script(
        r#"dedupfs backup store --command 'seq 2000000' --as db/dump.sql --series s
        dedupfs cat store s@latest db/dump.sql | cmp - <(seq 2000000)
        for command in 'seq 100000; false' 'false | cat' 'kill -9 $$'; do
            exits 1 dedupfs backup store --command "$command" --as dump --series s
        done
        test "$(names | wc -l)" = 1
        echo piped | dedupfs backup store --stdin --as x --series s; test "$(dedupfs cat store s@latest x)" = piped
        exits 2 dedupfs backup store --stdin --as ../x"#,
    );
}

#[test]
fn unreadable_files_are_named_and_the_rest_is_stored() {
    Site::new().script(
        r#"mkdir src/closed; echo a >src/open; echo b >src/secret; echo c >src/closed/inner; chmod 0 src/secret src/closed
        plain=(); [ "$(id -u)" != 0 ] || plain=(setpriv --bounding-set -dac_override,-dac_read_search)
        exits 3 "${plain[@]}" "$DEDUPFS" backup store src --root src --series s --json >outcome
        grep src/secret said; grep src/closed said; key skipped <outcome | grep secret
        test "$(dedupfs ls -R store s@latest | xargs)" = 'closed open'
        chmod 700 src/secret src/closed; backup; restores"#,
    );
}

#[test]
fn a_block_device_is_an_image_and_other_file_systems_can_stay_out() {
    if !has_root_for("a loop device and a mount") {
        return;
    }
    Site::new().script_in_private(
        r#"head -c 5M /dev/urandom >image; disk=$(losetup --find --show image); trap "losetup -d $disk" EXIT
        dedupfs backup store $disk --name disk; dedupfs cat store disk $disk | cmp - image
        mkdir src/other; mount -t tmpfs none src/other; touch src/other/x src/y
        backup; test "$(dedupfs ls -R store s@latest | xargs)" = 'other other/x y'
        backup -x; test "$(dedupfs ls -R store s@latest | xargs)" = 'other y'"#,
    );
}

#[test]
fn a_client_with_no_proc_keeps_links_and_nodes() {
    if !has_root_for("hiding /proc") {
        return;
    }
    Site::new().script_in_private(
        r#"one_of_each; setfattr -hn trusted.mark -v 1 src/dangling
        printf '#!/bin/sh\numount /proc; exec "%s" serve\n' "$DEDUPFS" >login; mount -t tmpfs none /proc
        dedupfs backup "nas:$PWD/store" src --root src --series s --rsh 'unshare -m sh login'
        umount /proc; restores"#,
    );
}

#[test]
fn whoever_expects_encryption_never_writes_plain_text() {
    Site::new().script(
        r#"echo secret-words >src/file; echo word >password
        DEDUPFS_PASSWORD_FILE=password exits 2 backup; test ! -e store/dedupfs.json
        backup; exits 1 backup --encrypt --password-file password; DEDUPFS_PASSWORD_FILE=password exits 1 backup
        test "$(names | wc -l)" = 1; rm -r store
        export DEDUPFS_PASSWORD_FILE=password; backup --encrypt; backup; restores
        exits 1 grep -r secret-words store"#,
    );
}
