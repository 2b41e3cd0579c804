#!/bin/bash
# Usage: system.sh STAGED_ROOT LOOP_DEVICE...
# Uses an installed cmfs through the system's own tools. It must be the first process of new mount and
# pid namespaces, so that whatever it mounts or starts ends with it.
set -euxo pipefail
(($$ == 1))
PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin
root=$1
shift

# The copies of other pools' mounts in this namespace would keep their daemons from ending.
umount --all --lazy --no-canonicalize --types fuse.cmfs,fuseblk.cmfs || true
mount -t overlay overlay -o "lowerdir=$root/usr:/usr" /usr
mount -t tmpfs tmpfs /run
mkdir dev
mount -t tmpfs tmpfs dev
cp -a /dev/{null,zero,urandom,fuse,fd,loop-control} "$@" dev/
mount --move dev /dev
touch fstab
mount --bind fstab /etc/fstab

has_film_and_is_whole() {
    cmp film pool/film
    cmfs status pool
}

mkfs -t cmfs --assume hdd-7200 --label 'my media' "$@"
head -c 3M /dev/urandom >film
mount -t cmfs -o noatime,cache=64M "$1:$2:$3" pool
cp film pool/
findmnt -no FSTYPE,OPTIONS pool | grep 'fuseblk.cmfs.*noatime'
cmfs scrub --all | grep "$PWD/pool: checked"
umount pool
fsck -t cmfs "$1"
cmfs mount -o allow_other 'LABEL=my media' pool
has_film_and_is_whole
umount pool

# What udev does when the disks appear.
for device in "$@"; do
    links=$(udevadm test "/sys/class/block/${device##*/}" 2>/dev/null | sed -n 's/^ *DEVLINKS=//p')
    for link in $links; do
        mkdir -p "${link%/*}"
        ln -sf "$device" "$link"
    done
done
uuid=$(cmfs identify "$1" | grep -oP 'UUID=\K\S+')

echo "UUID=$uuid $PWD/pool cmfs defaults,nofail,_netdev,x-systemd.device-timeout=30 0 2" >fstab
fsck -A -a
mount --all
has_film_and_is_whole
mount --all
(($(findmnt -n pool | wc -l) == 1))
umount pool

printf '%s\n' "LABEL=my\\040media $PWD/pool cmfs ro,noatime,noauto 0 0" >fstab
mount "$PWD/pool"
has_film_and_is_whole
if touch pool/new; then exit 1; fi
umount pool

complaints=$(systemd-analyze verify cmfs@media.service cmfs-scrub.service cmfs-scrub.timer 2>&1)
[[ $complaints != *cmfs* ]]
