# shellcheck shell=bash
new_machine
install -D /home/ann/report.odt /var/lib/libvirt/images/guest.img
follow mount.mount-it-at-boot mount.write-and-take-snapshots
echo spoilt >/srv/backups/images/guest.img
echo newer >/srv/backups/dumps/shop.sql
follow mount.go-back
cmp /srv/backups/images/guest.img ann/report.odt
grep newer /srv/backups/dumps/shop.sql
cmp /srv/backups/.snapshots/shop@*/dumps/shop.sql <(pg_dump shop)
dedupfs unmount /srv/backups
