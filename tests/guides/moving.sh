# shellcheck shell=bash
new_machine
dedupfs mount /srv/store /mnt
cp -a /home/ann /mnt
echo secret >/root/password
follow moving.to-another-disk moving.to-encryption-or-a-bucket moving.to-another-chunker-chunk-size-or-hash

for store in /media/usb/store '/srv/new --password-file /root/password'; do
    # shellcheck disable=SC2086
    dedupfs mount $store /mnt
    is_anns /mnt/ann
    dedupfs unmount /mnt
done
dedupfs extract /srv/recut move --to back
is_anns back/ann
