//! Real programs work in the mount, and pass their own checks after a remount.

use std::fs;

use crate::support::{Site, has_root_for, noise, prose};

/// Leaves `$OUT/tree`, with something of all that an archiver has to keep.
fn site_with_tree() -> Site {
    let site = Site::mounted(&[]);
    fs::write(
        site.outside("data"),
        [prose(1, 3 << 20), noise(1, 1 << 20)].concat(),
    )
    .unwrap();
    site.sh(r#"mkdir -p "$OUT"/tree/{src,shared,empty} && cd "$OUT/tree"
        split -b 40K ../data src/
        cp ../data sparse && truncate -s 20M sparse && cat ../data >>sparse
        ln src/aa hard && ln -s src/ab soft && ln -s nowhere broken && mkfifo fifo
        echo odd >$'\xff\n name'
        setfattr -n user.note -v kept src/ac
        setfacl -m u:1234:rw src/ad && setfacl -d -m g:5678:rx shared
        chmod 4711 src/ae && chmod 3770 shared
        touch -d '1999-12-31 23:59:59.123456789' src/af"#);
    site
}

#[test]
fn git_commits_packs_and_checks_a_repository() {
    let git = "export GIT_CONFIG_GLOBAL=/dev/null; unset GIT_DIR GIT_INDEX_FILE GIT_WORK_TREE
        git() { command git -c user.name=test -c user.email=test@localhost \"$@\"; }";
    let site = site_with_tree();
    site.sh(&format!(
        r#"{git}
        cp -r "$OUT/tree/src" repo && cd repo && git init -q
        for n in 1 2 3; do sed -i "${{n}}d" a?; git add -A; git commit -qm $n; done
        git gc -q --prune=now
        git clone -q . ../clone"#
    ));
    site.check_and_remount(&[]);
    let found = site.sh(&format!(
        "{git}
        diff -r -x .git repo clone && cd repo
        git fsck --full --strict && git status --porcelain && git rev-list --count HEAD"
    ));
    assert_eq!(found, "3\n");
}

#[test]
fn sqlite_with_a_write_ahead_log_serves_several_writers() {
    let site = Site::mounted(&[]);
    let mode = site.sh(
        r#"sqlite3 db 'pragma journal_mode=wal; create table t(k integer primary key, v); create index i on t(v)'
        for writer in 1 2 3; do
            for n in {1..40}; do
                echo 'insert into t(v) select hex(randomblob(200)) from generate_series(1, 50);'
                echo 'update t set v = lower(v) where k = last_insert_rowid() / 2;'
            done | sqlite3 -bail -cmd '.timeout 300000' db &
            writers+=($!)
        done
        for writer in "${writers[@]}"; do wait $writer; done"#,
    );
    assert_eq!(mode, "wal\n");
    site.check_and_remount(&[]);
    assert_eq!(
        site.sh("sqlite3 db 'pragma integrity_check; select count(*) from t'"),
        "ok\n6000\n"
    );
}

#[test]
fn qemu_img_converts_checks_and_compares_images() {
    let site = site_with_tree();
    site.sh(
        r#"qemu-img convert -f raw -O qcow2 "$OUT/tree/sparse" a.qcow2
        qemu-img convert -t none -T none -W -O raw a.qcow2 b.raw
        qemu-img convert -C -f raw -O qcow2 -o preallocation=falloc b.raw c.qcow2"#,
    );
    site.check_and_remount(&[]);
    site.sh(r#"for image in *.qcow2; do qemu-img check $image; done
        for image in *; do qemu-img compare $image "$OUT/tree/sparse"; done"#);
}

#[test]
fn rsync_keeps_everything_and_updates_in_place() {
    let site = site_with_tree();
    let deltas = r#"rsync -aHAX --checksum --delete --dry-run -i -@-1 "$OUT/tree/" tree"#;
    site.sh(r#"rsync -aHAX -@-1 "$OUT/tree/" tree"#);
    site.check_and_remount(&[]);
    assert_eq!(site.sh(deltas), "");
    site.sh(
        r#"dd if=/dev/zero of="$OUT/tree/sparse" bs=100K seek=3 count=5 conv=notrunc
        dd if="$OUT/data" of="$OUT/tree/sparse" bs=100K seek=90 count=5 conv=notrunc
        rsync -aHAX -@-1 --inplace --sparse --no-whole-file "$OUT/tree/" tree"#,
    );
    site.check_and_remount(&[]);
    assert_eq!(site.sh(deltas), "");
}

#[test]
fn tar_unpacks_and_packs_the_same_archive() {
    let site = site_with_tree();
    let pack = "tar -c --acls --xattrs --sort=name --format=posix \
        --pax-option=exthdr.name=%d/%f.header,delete=atime,delete=ctime tree";
    site.sh(&format!(
        r#"(cd "$OUT" && {pack}) >first.tar
        tar -c --sparse --format=posix --acls --xattrs -C "$OUT" tree | tar -xp --acls --xattrs"#
    ));
    site.check_and_remount(&[]);
    site.sh(&format!(
        "tar --compare -f first.tar; {pack} | cmp - first.tar"
    ));
}

#[test]
fn cargo_builds_a_program_and_finds_it_fresh_after_a_remount() {
    let cargo = format!("'{}' --offline --color never", env!("CARGO"));
    let site = Site::mounted(&[]);
    site.sh(&format!(
        "{cargo} new --vcs none hello; cd hello; {cargo} build --target-dir target"
    ));
    site.check_and_remount(&[]);
    let said = site.sh(&format!(
        "cd hello; {cargo} run -v --target-dir target 2>&1"
    ));
    assert!(
        said.contains("Fresh hello") && said.ends_with("Hello, world!\n"),
        "{said}"
    );
}

#[test]
fn ext4_lives_on_a_loop_device_whose_image_is_in_the_mount() {
    if !has_root_for("ext4 on a loop device") {
        return;
    }
    let site = site_with_tree();
    site.unmount();
    site.sh_in_private(
        r#""$DEDUPFS" mount store mnt
        mkdir ext4 && truncate -s 256M mnt/image && mkfs.ext4 -q mnt/image
        mount -o loop mnt/image ext4
        cp -a tree ext4/gone && cp -a tree ext4/kept && rm -r ext4/gone
        sync -f ext4 && fstrim ext4 && umount ext4
        # The loop device lets go of its image a moment later.
        until "$DEDUPFS" unmount mnt; do sleep 0.1; done

        "$DEDUPFS" mount store mnt
        e2fsck -fn mnt/image
        mount -o loop,ro mnt/image ext4
        diff -r --no-dereference -x fifo tree ext4/kept
        umount ext4
        until "$DEDUPFS" unmount mnt; do sleep 0.1; done"#,
    );
    site.assert_clean();
}
