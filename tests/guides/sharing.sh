# shellcheck shell=bash
new_machine
useradd --create-home alice
follow mount.mount-it-at-boot sharing.samba sharing.nfs

# Each server acts as its user, in the directory that it is given.
share=$(sed -n 's/^path = //p' /etc/samba/smb.conf)
as alice cp /home/ann/notes "$share"
exported=$(grep -oP 'Path = \K[^;]*' /etc/ganesha/ganesha.conf)
as alice cmp "$exported/share/notes" /home/ann/notes
dedupfs unmount /srv/backups
