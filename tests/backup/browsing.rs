//! `ls`, `cat` and `find`.

use crate::support::*;

#[test]
fn find_tells_which_night_still_had_a_file() {
    let said = Site::new().script(
        r#"mkdir src/d; night() { backup_as "$1" -q; }
        night s@1; echo a >src/d/report.odt; night s@2; touch src/d/report.odt; night s@3
        echo b >src/d/report.odt; night s@4; night other@1; rm src/d/report.odt; night s@5
        dedupfs find store '*.odt' --series s | awk '{ print $1, $(NF - 1), $NF }'
        test "$(dedupfs find store /d/report.odt | wc -l)" = 5
        exits 1 dedupfs find store /report.odt; exits 1 dedupfs find store '*.odt' --series none"#,
    );
    let changes = ["added s@2", "same s@3", "changed s@4", "gone s@5"];
    assert_eq!(
        said,
        changes.map(|it| format!("{it} d/report.odt\n")).concat()
    );
}

#[test]
fn names_are_listed_as_text_and_can_be_typed_as_listed() {
    Site::new().script(
        r#"one_of_each; backup
        odd=$(dedupfs ls store s@latest | grep ^caf); test "$(dedupfs cat store s@latest "$odd")" = odd
        dedupfs ls -l store s@latest a | grep 'symlink -> ../large'
        test "$(dedupfs ls store s@latest many | wc -l)" = 300
        dedupfs ls store s@latest linked --json | key entries | grep "'size': 6"
        dedupfs cat store s@latest sparse | cmp - src/sparse
        exits 1 dedupfs cat store s@latest a; exits 1 dedupfs ls store s@latest a/../a"#,
    );
}

#[test]
fn a_snapshot_of_a_mount_is_read_the_same_way() {
    Site::mounted(&[]).script(
        r#"one_of_each; cp -a src/. mnt; cp mnt/large mnt/clone; cp -a mnt/clone src; touch -r src mnt
        dedupfs snapshot create mnt taken; restores taken
        dedupfs unmount mnt; restores taken; dedupfs find store small | grep a/b/small"#,
    );
}
