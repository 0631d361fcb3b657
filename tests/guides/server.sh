# shellcheck shell=bash
new_machine
server_with_a_client
follow server.look-after-the-store
read -r _ _ _ _ _ user command < <(grep -v '^#' /etc/cron.d/dedupfs)
from_cron "$user" "$command"
has_anns /srv/store

if dedupfs cat dedupfs@nas:/srv/store web@latest home/ann/notes 2>said; then false; fi
grep 'may only add' said
if dedupfs backup dedupfs@nas:/srv/store /etc --series mail 2>said; then false; fi
grep 'only for the series web' said
