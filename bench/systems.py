"""Formats and mounts cmfs and its peers, and plays against them."""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .programs import CMFS, Json, await_mount, reap, rig, run, status, unmount
from .settings import Settings
from .shelf import Shelf, set_queue

SNAPRAID = "mergerfs-snapraid"
STRIPED, STRIPED_FLASH = "cmfs-parity", "cmfs-parity-flash"
NARROW, NARROW_FLASH = "cmfs-narrow", "cmfs-narrow-flash"
WITH_FLASH = (STRIPED_FLASH, NARROW_FLASH)
PARITY = {
    STRIPED: 1,
    "cmfs-parity2": 2,
    "cmfs-parity3": 3,
    STRIPED_FLASH: 1,
    NARROW: 1,
    NARROW_FLASH: 1,
    SNAPRAID: 1,
}
SYSTEMS = ("cmfs", "cmfs-2copies", "mergerfs", "mergerfs-tuned", "btrfs", "btrfs-tuned", "tmpfs", *PARITY)
TUNED_READ_AHEAD_KB = 16384
# A run writes a whole library in a minute, which must not use up the flash's allowance for the day.
FLASH_WRITES = "flash_writes=1024G"
UNDECLARED, DECLARED = "recordings", "declared"


def copies(system: str) -> int:
    return 2 if system == "cmfs-2copies" else 1


def parity(system: str) -> int:
    return PARITY.get(system, 0)


def spare_disks(system: str) -> int:
    """How many disks may die without loss."""
    return parity(system) or copies(system) - 1


def stolen_seconds() -> float:
    """How long each processor has waited for the host of a virtual machine."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


@dataclass
class Mount:
    path: Path
    daemon: subprocess.Popen[bytes] | None
    seconds_to_mount: float

    def title(self, number: int) -> Path:
        return self.path / f"title-{number:04}.wav"

    def usage(self) -> Json:
        """The daemon's memory and processor time since it started."""
        if self.daemon is None or self.daemon.poll() is not None:
            return {}
        process = Path("/proc", str(self.daemon.pid))
        fields = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
        ticks = (process / "stat").read_text().rsplit(")", 1)[1].split()[11:13]
        return {
            "peak_rss_mib": int(fields["VmHWM"].split()[0]) // 1024,
            "cpu_s": round(sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), 1),
        }


@dataclass
class Filesystem:
    system: str
    disks: Shelf
    settings: Settings

    def format(self, *options: str, many_files: bool = False) -> None:
        """`options` are for cmfs."""
        members = self.disks.members
        if self.system.startswith("cmfs"):
            protection = (
                f"--parity={runs}" if (runs := parity(self.system)) else f"--copies={copies(self.system)}"
            )
            layout = ["--width=1"] if self.system in (NARROW, NARROW_FLASH) else []
            layout += [f"--fast={device}" for device in self.disks.flash]
            run(CMFS, "mkfs", "--force", protection, *layout, *options, *self.settings.mkfs_options, *members)
            return
        with self.disks.untimed():
            if self.system.startswith("btrfs"):
                run("mkfs.btrfs", "-fK", "-d", "raid0", "-m", "raid1", *members)
            elif self.system.startswith("mergerfs"):
                kind = "default" if many_files else "largefile4"
                for device in members:
                    run("mkfs.ext4", "-qF", "-m0", "-T", kind, "-E", "nodiscard,lazy_itable_init=0", device)

    @contextmanager
    def mounted(self, policy: str | None = None) -> Iterator[Mount]:
        """A fresh mount, so that every load starts with cold caches."""
        pool, began, daemon = self.disks.root / "pool", time.monotonic(), None
        pool.mkdir(exist_ok=True)
        with ExitStack() as undo:
            if self.system.startswith("cmfs"):
                flash = self.disks.flash
                chosen = (
                    flash and FLASH_WRITES,
                    self.settings.mount_options,
                    policy and f"admission={policy}",
                )
                options = [word for option in chosen if option for word in ("-o", option)]
                daemon = subprocess.Popen(
                    [CMFS, "mount", "--foreground", *options, *self.disks.members, *flash, pool]
                )
            elif self.system.startswith("mergerfs"):
                daemon = self._start_mergerfs(pool, undo)
            elif self.system.startswith("btrfs"):
                self._mount_btrfs(pool)
            else:
                run("mount", "-t", "tmpfs", "tmpfs", pool)
            if daemon:
                undo.callback(reap, daemon)
            undo.callback(unmount, pool)
            if daemon:
                await_mount(pool, daemon)
            yield Mount(pool, daemon, round(time.monotonic() - began, 2))

    def _mount_btrfs(self, pool: Path) -> None:
        members = self.disks.members
        run(
            "mount",
            "-o",
            ",".join(["noatime", *(f"device={device}" for device in members)]),
            members[0],
            pool,
        )
        if self.system.endswith("-tuned"):
            uuid = run("findmnt", "-no", "UUID", pool).strip()
            Path(f"/sys/fs/btrfs/{uuid}/bdi/read_ahead_kb").write_text(
                str(TUNED_READ_AHEAD_KB * len(members))
            )

    def _branches(self) -> list[Path]:
        """Where each disk's ext4 is mounted. SnapRAID's parity has the last to itself."""
        return [self.disks.root / f"branch{i}" for i in range(len(self.disks.members))]

    def _start_mergerfs(self, pool: Path, undo: ExitStack) -> subprocess.Popen[bytes]:
        tuned, branches = self.system != "mergerfs", self._branches()
        for device, branch in zip(self.disks.members, branches, strict=True):
            branch.mkdir(exist_ok=True)
            set_queue(device, read_ahead_kb=TUNED_READ_AHEAD_KB if tuned else 128)
            run("mount", "-o", "noatime", device, branch)
            undo.callback(unmount, branch)
        options = "cache.files=off,category.create=mfs,minfreespace=0" + (",threads=128" if tuned else "")
        pooled = branches[: len(branches) - parity(self.system)]
        return subprocess.Popen(["mergerfs", "-f", "-o", options, ":".join(map(str, pooled)), pool])

    def sync(self) -> None:
        """Writes out what mergerfs's branches hold back, which would otherwise wake their disks later."""
        if self.system.startswith("mergerfs"):
            run("sync", "--file-system", *self._branches())

    def finish(self, pool: Mount) -> None:
        """Returns when no background work is left, and all that was written has its parity."""
        if self.system.startswith("cmfs"):
            run(CMFS, "wait", pool.path)
        elif self.system == SNAPRAID:
            *data, last = self._branches()
            lines = [
                f"parity {last}/snapraid.parity",
                *(f"content {branch}/snapraid.content" for branch in data[:2]),
                *(f"data {branch.name} {branch}" for branch in data),
            ]
            config = self.disks.root / "snapraid.conf"
            config.write_text("\n".join(lines) + "\n")
            run("snapraid", "--conf", config, "sync")

    def fill(self, titles: int, **flags: object) -> None:
        """Stores a library with the disks' timing switched off."""
        flags = {"rate": self.settings.rate, "seconds": self.settings.title_seconds, **flags}
        with self.disks.untimed(), self.mounted() as pool:
            rig("fill", pool.path, titles=titles, **flags)
            if parity(self.system):
                self.finish(pool)

    def recordings(self, pool: Mount, declared_rate: int | None = None) -> Path:
        """A directory to record into. Only cmfs can be told a rate."""
        directory = pool.path / (DECLARED if declared_rate else UNDECLARED)
        directory.mkdir(exist_ok=True)
        if declared_rate and self.system.startswith("cmfs"):
            os.setxattr(directory, "user.cmfs.rate", str(declared_rate).encode())
        return directory

    def play(self, pool: Mount, **load: object) -> Json:
        """`rig play` with `load` as its flags."""
        settings = self.settings
        load = {"seconds": settings.seconds, "ramp": settings.ramp, "record_rate": settings.rate, **load}
        return self.observe(pool, lambda: json.loads(rig("play", pool.path, **load)))

    def observe(self, pool: Mount, work: Callable[[], Json]) -> Json:
        """The result of `work`, plus what the hard disks and the daemon did meanwhile."""
        before, began, stolen = self.disks.hard_disk_stats(), time.monotonic(), stolen_seconds()
        result = work()
        elapsed, after = time.monotonic() - began, self.disks.hard_disk_stats()
        total = {key: sum(b[key] - a[key] for a, b in zip(before, after, strict=True)) for key in after[0]}
        result["disks"] = {
            "mb_s": round((total["read_bytes"] + total["written_bytes"]) / elapsed / 1e6),
            "busy": round(total["busy_seconds"] / elapsed / len(self.disks.members), 2),
            "seeks_s": round(total["seeks"] / elapsed),
        }
        result["stolen"] = round((stolen_seconds() - stolen) / elapsed, 2)
        if self.system.startswith("cmfs"):
            result["counters"] = status(pool.path)["counters"]
        return result | pool.usage()


def discard_recordings(pool: Mount) -> None:
    """The folders go too, so that nothing that the pool learned about them reaches the next load."""
    for directory in (pool.path / UNDECLARED, pool.path / DECLARED):
        if directory.exists():
            shutil.rmtree(directory)
