//! Series, and snapshots of one directory.

use crate::support::*;

const THREE_SERIES: &str = r#"echo a >src/a
    for day in 1 2 3; do
        for series in a ab; do dedupfs backup -q store src --series $series --time 2020-01-0${day}T00:00Z; done
        dedupfs snapshot create -q store plain-$day --time 2020-02-0${day}T00:00Z
    done"#;

#[test]
fn each_series_is_listed_and_pruned_by_itself() {
    let site = Site::new();
    site.script(THREE_SERIES);
    let (_, listed) = site.json(&["snapshot", "list", "store", "--series", "a"]);
    let listed = listed["snapshots"].as_array().unwrap();
    assert_eq!(listed.len(), 3);
    assert!(
        listed
            .iter()
            .all(|it| it["series"] == "a" && it["arrived"].is_null())
    );
    site.script(
        r#"exits 1 dedupfs snapshot prune store --keep-last 1 --series typo; test "$(names | wc -l)" = 9
        dedupfs snapshot prune store --keep-daily 2 --series ab; test "$(names | grep -c ^ab@) $(names | wc -l)" = '2 8'
        dedupfs snapshot prune store --keep-last 1
        test "$(names | xargs)" = 'a@2020-01-03T000000Z ab@2020-01-03T000000Z plain-3'
        dedupfs snapshot hold store a@latest; exits 1 dedupfs snapshot delete store a@2020-01-03T000000Z
        dedupfs push -q store replica; dedupfs snapshot list replica --json | key snapshots | grep "'arrived': '20""#,
    );
    site.assert_clean();
}

#[test]
fn a_series_that_has_stopped_is_noticed() {
    let site = Site::new();
    site.script(THREE_SERIES);
    site.script(
        r#"head -c 1M /dev/urandom >src/b; dedupfs backup store src --series ab
        dedupfs health store | grep 'series ab: 4 snapshots, the newest 0 hours old'
        exits 3 dedupfs health store --max-age 2d >told; test "$(grep problem told | cut -d' ' -f4)" = a
        dedupfs stats store --prometheus | grep -F "dedupfs_series_logical_bytes{store=\"$PWD/store\",series=\"ab\"} 1048578""#,
    );
    let (_, usage) = site.json(&["du", "store", "--series", "a", "--series", "ab"]);
    let freed = |at: usize| usage["paths"][at]["exclusive_bytes"].as_u64().unwrap();
    assert!(freed(0) < 10_000 && freed(1) > 1 << 20, "{usage}");
}

#[test]
fn a_snapshot_of_some_paths_restores_only_those() {
    let site = Site::mounted(&[]);
    site.script(
        r#"mkdir -p src/db/{shop,blog} src/etc; echo old | tee src/db/{shop,blog}/file src/{etc/file,top}; cp -a src/. mnt
        dedupfs snapshot create mnt part --path db/shop; dedupfs snapshot create mnt whole
        dedupfs backup store src/db/shop src/etc --root src --name sources
        echo old | dedupfs backup store --stdin --as db/shop/file --name dump
        dedupfs push store replica; dedupfs snapshot delete store sources; dedupfs pull replica store
        old_after() {
            echo new | tee mnt/db/{shop,blog}/file mnt/{etc/file,top} >&2; chmod 700 mnt/db; dedupfs snapshot restore -q "$@"
            cat mnt/db/{shop,blog}/file mnt/{etc/file,top} | xargs; stat -c %a mnt/db
        }
        for call in 'mnt part' 'mnt/db part' 'mnt part --path db' 'mnt dump'; do
            test "$(old_after $call | xargs)" = 'old new new new 700'
        done
        touch mnt/etc/newer; test "$(old_after mnt sources | xargs)" = 'old new old new 700'; test ! -e mnt/etc/newer

        # A directory that has come back on the way is an ordinary one.
        rm -r mnt/db; dedupfs snapshot restore mnt part; dedupfs snapshot create mnt again
        touch mnt/db/newer; dedupfs snapshot restore mnt again; test "$(ls mnt/db)" = shop"#,
    );
    site.assert_clean();
}

#[test]
fn a_snapshot_of_one_directory_has_nothing_else() {
    let site = Site::mounted(&[]);
    site.script(
        r#"one_of_each; mkdir -p mnt/deep/other; cp -a src mnt/deep/part
        head -c 3M /dev/urandom >mnt/deep/other/secret; ln mnt/deep/part/large mnt/outside
        cp mnt/deep/part/large mnt/clone
        dedupfs snapshot create mnt --series p --path /deep/part/; first=$(names)
        test "$(ls -A mnt/.snapshots/$first mnt/.snapshots/$first/deep | xargs -n1 basename | xargs)" = "$first: deep deep: part"
        same src mnt/.snapshots/$first/deep/part
        test "$(dedupfs push store replica --json | key sent_bytes)" -lt 3000000; dedupfs fsck --data replica

        echo later | tee src/many/7 >mnt/deep/part/many/7; touch -r src/many/7 mnt/deep/part/many/7
        dedupfs snapshot create mnt --series p --path deep/part
        dedupfs extract store p@latest --to back; same src back/deep/part
        rm -r mnt/deep/part/a; dedupfs snapshot restore mnt/deep/part p@latest; diff -r src/a/b mnt/deep/part/a/b
        test -e mnt/deep/other/secret
        for wrong in missing outside; do exits 1 dedupfs snapshot create mnt x --path $wrong; done"#,
    );
    site.assert_clean();
}
