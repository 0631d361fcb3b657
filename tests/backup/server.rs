//! One store for several machines, each behind a key of its own.

use crate::support::*;

/// `confine NAME FLAG…` makes a stand-in for ssh that runs `serve`, and `as NAME COMMAND…` uses it.
const KEYS: &str = r#"far=nas:$PWD/store
    confine() { printf '#!/bin/sh\nexec "%s" serve --only "%s" %s\n' "$DEDUPFS" "$PWD/store" "${*:2}" >"$1.key"; chmod +x "$1.key"; }
    as() { dedupfs "${@:2}" --rsh "$PWD/$1.key"; }
    # The bytes that a command sends to the server.
    sent_by() { printf '#!/bin/sh\ntee up | "%s"\n' "$PWD/$1.key" >counting.key; chmod +x counting.key; as counting "${@:2}" >&2; wc -c <up; }
    confine ann --series ann; confine bob --series bob; confine drop --series bob --write-only; confine any"#;

fn with_keys(site: &Site, script: &str) {
    site.script(&format!("{KEYS}\n{script}"));
    site.assert_clean();
}

#[test]
fn a_client_with_no_store_backs_up_and_gets_all_back() {
    for key in ["ann", "any"] {
        let script = format!(
            r#"one_of_each; as {key} backup $far src --root src --series ann; echo more >>src/large
            test "$(sent_by {key} backup $far src --root src --series ann)" -lt 100000
            as {key} extract $far ann@latest --to back; same src back
            as {key} cat $far ann@latest sparse | cmp - src/sparse; as {key} ls $far ann@latest a | grep symlink
            test "$(as {key} find $far large | cut -d' ' -f1 | xargs)" = 'added changed'
            as {key} pull $far copy; dedupfs extract copy ann@latest --to again; same src again"#
        );
        with_keys(&Site::new(), &script);
    }
}

#[test]
fn a_key_knows_of_no_other_series() {
    with_keys(
        &Site::mounted(&[]),
        r#"echo a >src/a; as ann backup $far src --root src; as bob backup $far src --root src --name bob@1
        dedupfs snapshot create store plain; dedupfs snapshot create store ann@of-the-mount
        test "$(as bob snapshot list $far | awk 'NR > 1 { print $NF }')" = bob@1
        test "$(as bob find $far a | wc -l)" = 1
        refused() { exits 1 as bob "$@"; grep 'only for the series bob' said; }
        for name in ann@latest ann@of-the-mount ann@missing plain missing; do
            refused ls $far $name; refused pull $far copy --snapshot $name
        done
        for series in ann missing; do refused snapshot list $far --series $series; refused backup $far src --series $series; done
        refused backup $far src --name ann@2; refused backup $far src --name plain
        dedupfs backup own src --name ann@2; refused push own $far
        as bob pull $far copy; test "$(dedupfs snapshot list copy | awk 'NR > 1 { print $NF }')" = bob@1
        test "$(names | wc -l)" = 4"#,
    );
}

#[test]
fn a_key_sends_what_its_series_lacks_and_the_server_stores_it_once() {
    with_keys(
        &Site::new(),
        r#"head -c 8M /dev/urandom >src/shared; as ann backup $far src --root src
        test "$(sent_by bob backup $far src --root src)" -gt 8000000
        test "$(dedupfs stats store --json | key snapshot_only_bytes)" -lt 9000000
        mv src/shared aside; as bob backup $far src --root src; mv aside src/renamed
        test "$(sent_by bob backup $far src --root src)" -lt 100000

        confine cy --series cy; dedupfs backup own src --name cy@1
        test "$(sent_by cy push own $far)" -gt 8000000
        dedupfs backup own src --name cy@2 --root src; test "$(sent_by cy push own $far)" -lt 100000"#,
    );
}

#[test]
fn a_key_that_only_writes_has_quiet_nights_and_reads_nothing() {
    with_keys(
        &Site::new(),
        r#"one_of_each; as drop backup $far src --root src
        test "$(as drop backup $far src --root src --json | key changed_files)" = 0
        for call in 'cat large' ls 'extract --to back'; do
            set -- $call; exits 1 as drop $1 $far bob@latest "${@:2}"; grep 'may only add' said
        done
        exits 1 as drop pull $far copy; grep 'may only add' said
        restores bob@latest"#,
    );
}

#[test]
fn a_flood_from_a_key_displaces_none_of_its_history() {
    with_keys(
        &Site::new(),
        r#"export TZ=UTC; echo precious >src/file; day() { date -d "-$1 days" +%F; }
        for age in 9 8 7 6 5; do dedupfs backup -q own src --name bob@good-$age --time "$(day $age) 02:00"; done
        # The first transfer is broken off after the newest.
        as bob push own $far --snapshot bob@good-5; as bob push own $far
        dedupfs snapshot hold store bob@good-9; as bob push own $far; dedupfs snapshot list store | grep 'held.*good-9'
        dedupfs snapshot release store bob@good-9; rm src/file
        for age in 8 7 6 5 1; do
            as bob backup $far src --name bob@flood-$age --time "$(day $age) 23:00"
            dedupfs backup -q own src --name bob@pushed-$age --time "$(day $age) 23:30"
        done
        faketime -f +3d "$DEDUPFS" backup -q own src --name bob@future; as bob push own $far
        for rule in '--keep-daily 6' '--keep-last 1' '--keep-within 10d'; do
            dedupfs snapshot prune store $rule --dry-run >plan; test "$(grep -c '^kept bob@good' plan)" = 5
        done
        dedupfs snapshot prune store --keep-daily 4; test "$(names | grep good | xargs)" = 'bob@good-7 bob@good-6 bob@good-5'"#,
    );
}

#[test]
fn history_that_a_key_sends_late_keeps_its_days() {
    with_keys(
        &Site::new(),
        r#"export TZ=UTC; day() { date -d "-$1 days" +%F; }
        for age in 5 4 3 2 1; do
            as ann backup $far src --name ann@$age --time "$(day $age) 02:00"
            dedupfs backup -q own src --name bob@$age --time "$(day $age) 02:00"
        done
        # After a pause, the transfer that catches up is broken off after the newest.
        as bob push own $far --snapshot bob@5; as bob push own $far --snapshot bob@1; as bob push own $far
        dedupfs snapshot prune store --keep-daily 3
        test "$(names | sort | xargs)" = 'ann@1 ann@2 ann@3 ann@5 bob@1 bob@2 bob@3 bob@5'"#,
    );
}

#[test]
fn a_date_from_the_future_does_not_stay_the_latest() {
    with_keys(
        &Site::new(),
        r#"echo old >src/file; faketime -f +300d "$DEDUPFS" backup own src --root src --series ann; as ann push own $far
        echo new >src/file; as ann backup $far src --root src; test "$(as ann cat $far ann@latest file)" = new"#,
    );
}

#[test]
fn a_key_that_pulls_slowly_keeps_no_backup_out() {
    with_keys(
        &Site::new(),
        r#"head -c 40M /dev/urandom >src/data; as ann backup $far src --root src; mkfifo begun resume
        printf '#!/bin/sh\n./ann.key | { dd bs=1 count=50000 status=none; echo >begun; read _ <resume; cat; }\n' >slow.key
        chmod +x slow.key; as slow pull $far copy & pull=$!; read <begun
        code=0; backup --wait 0 || code=$?
        echo >resume; wait $pull; test $code = 0"#,
    );
}

#[test]
fn clients_run_at_once_and_none_waits_for_another() {
    for site in [Site::new(), Site::mounted(&[])] {
        with_keys(
            &site,
            r#"seq 500000 >src/data; mkfifo first second
            for n in 1 2 3 4; do confine $n --series $n; as $n backup $far src --root src & started+=($!); done
            for job in "${started[@]}"; do wait $job; done

            # Each write returns only once its backup is running.
            as ann backup $far --stdin --as data <first & ann=$!; exec 3>first; cat src/data >&3
            as bob backup $far --stdin --as data <second 3>&- & bob=$!; exec 4>second; cat src/data >&4
            exec 3>&-; wait $ann
            dedupfs snapshot prune store --keep-last 1; backup; as ann cat $far ann@latest data | cmp - src/data
            exec 4>&-; wait $bob
            dedupfs cat store bob@latest data | cmp - src/data; test "$(names | wc -l)" = 7

            as 1 cat $far 1@latest data | { head -c 1 >&2; as 2 backup $far src --root src; cat >rest; }"#,
        );
    }
}
