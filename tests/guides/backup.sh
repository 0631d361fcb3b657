# shellcheck shell=bash
new_machine
follow backup.back-up backup.databases-and-disks backup.every-night
from_cron root /etc/cron.daily/dedupfs
has_anns /srv/store
dedupfs cat /srv/store shop@latest shop.sql | cmp - <(pg_dump shop)
test "$(dedupfs snapshot list /srv/store | grep -c web@)" = 3
