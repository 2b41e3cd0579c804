# shellcheck shell=sh
# Runs in a private mount namespace, with $LOOPS naming four loop devices, and page.sh holding the page's commands.

trap 'umount -l /srv/media /mnt/storage 2>/dev/null || true' EXIT
mount -t tmpfs none /mnt
mount -t tmpfs none /srv
letters="b c d e"
for loop in $LOOPS; do
    IFS=: read -r major minor <"/sys/class/block/${loop#/dev/}/dev"
    mknod "$loop" b "$major" "$minor"
    ln -s "$loop" "/dev/sd${letters%% *}"
    letters=${letters#* }
done

number=0
for disk in /dev/sdb /dev/sdc /dev/sdd; do
    number=$((number + 1))
    old=/mnt/disk$number
    mkfs.ext4 -q -m 0 -N 256 -O ^has_journal,^resize_inode "$disk"
    mkdir "$old"
    mount "$disk" "$old"
    mkdir -p "$old/films/$number" "$old/seeds"
    for film in 1 2 3 4 5; do
        head -c $((FILM_BYTES + film)) /dev/urandom >"$old/films/$number/film $film.mkv"
        head -c $((film * 3001)) /dev/urandom >"$old/films/$number/film $film.srt"
    done
    ln "$old/films/$number/film 1.mkv" "$old/seeds/$number.mkv"
    ln -s "films/$number" "$old/latest$number"
    chown -R 65534:65534 "$old/films/$number"
done
mkdir /mnt/storage
mergerfs /mnt/disk1:/mnt/disk2:/mnt/disk3 /mnt/storage

describe() (
    cd "$1" || exit
    find . -type f -exec cksum -a sha1 {} + -printf '%p %s %n %m %U %T@\n' -o -type l -printf '%p %l\n' | sort
)
describe /mnt/storage >before
test "$(grep -c SHA1 before)" = 33

# Measuring a disk takes 15 s.
sudo() {
    case "$2 $3" in
        mkfs* | "disk add") "$@" --assume hdd-7200 ;;
        *) "$@" ;;
    esac
}
# shellcheck source=/dev/null
. ./page.sh
umount /srv/media

# The disks are free once the daemon has closed them.
for _ in $(seq 100); do
    cmfs fsck -p /dev/sdb /dev/sdc /dev/sdd /dev/sde >/dev/null 2>&1 && break
    sleep 0.1
done
head -c "$DISK_BYTES" /dev/urandom >/dev/sdc
cmfs mount /dev/sdb /dev/sdd /dev/sde /srv/media
describe /srv/media | diff before -
echo "every byte is there"
