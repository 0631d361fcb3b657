# shellcheck shell=bash
new_machine
server_with_a_client
follow server.look-after-the-store
follow --as dedupfs offsite.to-a-bucket offsite.every-day

# The client is lost.
mv /root/.ssh/id_ed25519.pub old.pub
rm -r /home/ann /root/.ssh/id_ed25519
follow server.make-a-clients-key
cp /root/.ssh/id_ed25519.pub /root/web.pub
follow recovery.a-client
is_anns /home/ann
cmp /root/old/etc/passwd /etc/passwd
if grep -Ff old.pub ~dedupfs/.ssh/authorized_keys; then false; fi

# The server is lost, but for the profile and the password.
rm -r /srv/store/* ~dedupfs/.cache ~dedupfs/.local
follow --as dedupfs recovery.the-store
has_anns /srv/store
follow server.back-up-the-client
from_cron dedupfs ~dedupfs/offsite
