# shellcheck shell=bash
new_machine
follow backup.back-up backup.databases-and-disks
rm /home/ann/report.odt
echo spoilt >/home/ann/notes
follow restore.find-it restore.get-it-out restore.browse-all-snapshots
is_anns /home/ann
cmp /root/back/home/ann/report.odt ann/report.odt
cmp /root/shop.loaded <(pg_dump shop)
tar -xOf /root/ann.tar home/ann/notes | cmp - ann/notes
