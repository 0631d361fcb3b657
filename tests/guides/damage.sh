# shellcheck shell=bash
# spoil BLOCKS: overwrites that many blocks of Ann's report.
spoil() {
    local pack
    pack=$(find /srv/store -name '*.pack' -printf '%s %p\n' | sort -n | tail -1 | cut -d' ' -f2)
    dd if=/dev/urandom of="$pack" bs=4K seek=300 count="$1" conv=notrunc
}

new_machine
follow backup.back-up offsite.to-another-disk-or-machine
spoil 2
follow damage.bad-sectors
has_anns /srv/store

spoil 100
follow damage.lost-data
has_anns /srv/store

dd if=/dev/urandom of=/srv/store/meta.redb bs=4K count=8 conv=notrunc
follow damage.a-damaged-database
has_anns /srv/store
dedupfs health /srv/store
