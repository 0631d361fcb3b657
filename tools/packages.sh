# shellcheck shell=sh
# Shell functions for the scripts that install what they need. Debian and Ubuntu only.

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "this needs root, and sudo is missing; as root, run: $*" >&2
        return 1
    fi
}

# Installs those of the named packages that are missing.
need_packages() {
    missing=
    for package in "$@"; do
        dpkg-query --show --showformat '${db:Status-Status}\n' "$package" 2>/dev/null |
            grep -qx installed || missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    echo "installing$missing" >&2
    as_root apt-get update -qq
    # shellcheck disable=SC2086 # a list of words
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing >/dev/null
}

# fusermount3 cannot unmount without /etc/mtab, which a root that has never booted lacks.
need_fuse() {
    need_packages fuse3 "$@"
    [ -e /etc/mtab ] || as_root ln -s ../proc/self/mounts /etc/mtab
}
