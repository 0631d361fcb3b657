//! Shell scripts that back up the directory `src` into `store`.

use crate::support::{Site, succeed};

const FUNCTIONS: &str = r#"mkdir -p src
    dedupfs() { "$DEDUPFS" "$@"; }
    backup() { dedupfs backup store src --root src --series s "$@"; }
    backup_as() { dedupfs backup store src --root src --name "$@"; }
    # The value of a key in the JSON object on standard input.
    key() { python3 -c 'import json, sys; print(json.load(sys.stdin)[sys.argv[1]])' "$1"; }
    names() { dedupfs snapshot list store | awk 'NR > 1 { print $NF }'; }
    # Runs a command that must end with this code. Its messages go to the file `said`.
    exits() { local code=0; "${@:2}" 2>said || code=$?; [ "$code" = "$1" ] || { cat said >&2; false; }; }
    describe() (
        cd "$1"
        find . ! -type d -printf '%p %s %n\n' | sort
        find . -printf '%p %y %m %U %G %T@ %l\n' | sort
        find . -type f -size -500M -print0 | sort -z | xargs -0r cksum
        find . -print0 | sort -z | xargs -0 getfattr -hd -m - -e hex
        find . \( -type c -o -type b \) -print0 | sort -z | xargs -0r stat -c %t:%T
    )
    same() { describe "$1" >first; describe "$2" >second; diff -a first second >&2; }
    # Checks that a snapshot, by default the last, extracts to what `src` is now.
    restores() { rm -rf back; dedupfs extract -q store "${1:-s@latest}" --to back; same src back; }
    one_of_each() (
        cd src; mkdir -p a/b/c many empty-directory
        seq 1500000 >large; echo small >a/b/small; : >empty
        ln a/b/small linked; ln -s ../large a/symlink; ln -s nowhere dangling; mkfifo fifo
        truncate -s 9M sparse; head -c 50000 large >>sparse; truncate -s 20M sparse
        echo odd >"$(printf 'caf\xe9 \n-')"; echo long >"a/$(printf 'x%.0s' {1..255})"
        for n in $(seq 300); do echo "$n" >"many/$n"; done
        setfattr -n user.colour -v blue large .; setfacl -m u:1234:r empty; setfacl -dm g:77:rx a
        chmod 2750 a/b; chmod 4755 sparse; touch -d '1961-04-12 06:07:00.123456789 UTC' a/b/small a
        if [ "$(id -u)" = 0 ]; then chown -h 1234:77 empty dangling; mknod device c 1 3; fi
    )"#;

fn with_functions(script: &str) -> String {
    format!("set +x; {FUNCTIONS}\nset -x; {script}")
}

impl Site {
    /// Runs a script beside the store, with the functions above.
    #[track_caller]
    pub fn script(&self, script: &str) -> String {
        succeed(
            self.bash(&[], &with_functions(script))
                .current_dir(self.outside("")),
        )
    }

    /// The same as root, with mounts of its own.
    #[track_caller]
    #[allow(dead_code, reason = "not every suite has a use for it")]
    pub fn script_in_private(&self, script: &str) -> String {
        self.sh_in_private(&with_functions(script))
    }
}
