# shellcheck shell=bash
new_machine
follow backup.back-up offsite.to-another-disk-or-machine offsite.to-a-bucket
has_anns /media/usb/replica
follow backup.databases-and-disks offsite.every-day
from_cron root /root/offsite

bucket=$(grep -om1 's3://[^ ]*' /root/offsite)
in_bucket() { as root env AWS_PROFILE=offsite dedupfs "$1" "$bucket" "${@:2}"; }
in_bucket cat shop@latest shop.sql --password-file offsite.password | cmp - <(pg_dump shop)
if in_bucket ls shop@latest 2>said; then false; fi
grep encrypted said
