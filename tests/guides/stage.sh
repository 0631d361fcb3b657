# shellcheck shell=bash
# The machine on which the guides are followed. All that they write to is a tmpfs of this namespace.

cp -r "$PROJECT"/tests/guides/{*.sh,stand-ins} "$PROJECT"/tools/package/*.mount "$OUT"
mount -t tmpfs tmpfs /mnt
mkdir /mnt/etc /mnt/local /mnt/local/{bin,sbin}
cp "$DEDUPFS" "$OUT"/stand-ins/* /mnt/local/bin
for name in /etc/{alternatives,group,hosts,java*,ld.so.cache,login.defs,nsswitch.conf,pam.d,passwd,security,ssl}; do
    [ ! -e "$name" ] || cp -a "$name" /mnt/etc
done
mkdir -p /mnt/etc/systemd/system
mount --bind /mnt/etc /etc
PATH=/mnt/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

# Hides the real machine's files, and with them perhaps the project. Ann has a home on the new one.
new_machine() {
    mount --bind /mnt/local /usr/local
    umount --lazy /mnt
    PATH=/usr/local/bin:${PATH#*:}
    for directory in /home /media /root /run /srv /usr/share/doc /var/lib /var/log; do
        mount -t tmpfs -o mode=755 tmpfs $directory
    done
    mkdir -p /home/ann /media/usb /root/.ssh /usr/share/doc/dedupfs/examples
    cp "$OUT"/*.mount /usr/share/doc/dedupfs/examples
    head -c 3M /dev/urandom >/home/ann/report.odt
    seq 100000 >/home/ann/notes
    chown -R 1234:1234 /home/ann
    cp -a /home/ann "$OUT/ann"
}

# follow [--as USER] SECTION...: runs sections of the guides as after a fresh login.
follow() {
    local user=root
    [ "$1" != --as ] || { user=$2 && shift 2; }
    for section; do
        echo "$section" >>"$OUT/followed"
        as "$user" bash -euxo pipefail "$OUT/$section"
    done
}

# as USER COMMAND...
as() {
    local home=${STAGE_HOME:-$(getent passwd "$1" | cut -d: -f6)}
    setpriv --reuid "$1" --regid "$1" --clear-groups env -iC "$home" HOME="$home" PATH="$PATH" "${@:2}"
}

# from_cron USER SCRIPT: fails if the script prints anything, which cron would mail.
from_cron() {
    as "$1" sh -c "$2 2>&1" | diff /dev/null -
}

# Checks that a directory is Ann's home as it was at the start.
is_anns() {
    test -z "$(rsync -aHAXcni --delete "$OUT/ann/" "$1/" 2>&1)"
}

# Checks that the last snapshot of the series `web` in a store has Ann's home.
has_anns() {
    rm -rf "$OUT/back"
    dedupfs extract "$@" web@latest home/ann --to "$OUT/back"
    is_anns "$OUT/back/home/ann"
}

# The server and its client share the stage, and only the stand-in for ssh lies between them.
server_with_a_client() {
    # The server's homes are not among the client's files.
    mkdir /etc/default /srv/homes
    echo HOME=/srv/homes >/etc/default/useradd
    follow server.make-the-store server.make-a-clients-key
    cp /root/.ssh/id_ed25519.pub /root/web.pub
    follow server.let-the-key-in server.back-up-the-client
}
