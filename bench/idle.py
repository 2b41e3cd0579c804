"""Waits for a pool to come to rest, so that a load meets no work left over from before."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from .programs import BenchError, run, status
from .systems import Filesystem, Mount

# cmfs starts some jobs only after a lull.
QUIET_AFTER_WRITES_S = 20
# ext4 reads its bitmaps up to 5 s after a mount.
QUIET_AFTER_MOUNT_S = 6
PATIENCE_S = 600
POLL_S = 0.5


def work_left(filesystem: Filesystem, pool: Mount) -> list[str]:
    """Unencoded bytes do not count: at width 1, a remainder with no partner stays mirrored."""
    if not filesystem.system.startswith("cmfs"):
        return []
    state = status(pool.path)
    left = [f"the job {job['kind']}" for job in state["jobs"] if not job["finished"]]
    if waiting := state["indexing"]["waiting"]:
        left.append(f"{waiting} files to index")
    if undrained := (state.get("flash") or {}).get("undrained"):
        left.append(f"{undrained} bytes to drain")
    return left


def await_idle(filesystem: Filesystem, pool: Mount, quiet_s: float) -> None:
    """Returns once no work is left and no disk has had a command for `quiet_s`."""

    def commands() -> list[float]:
        counts = ("read_bytes", "written_bytes", "flushes")
        return [disk[count] for disk in filesystem.disks.stats() for count in counts]

    filesystem.sync()
    began = quiet_since = time.monotonic()
    before = commands()
    while time.monotonic() < quiet_since + quiet_s:
        time.sleep(POLL_S)
        left, after = work_left(filesystem, pool), commands()
        if after != before:
            left.append("I/O")
        if left:
            before, quiet_since = after, time.monotonic()
        if quiet_since > began + PATIENCE_S:
            raise BenchError(f"{filesystem.system} is not idle after {PATIENCE_S} s: {', '.join(left)}")


@contextmanager
def filling(filesystem: Filesystem) -> Iterator[Mount]:
    """A mount with timing off. What is written to it has its parity and its place on flash afterwards."""
    with filesystem.disks.untimed(), filesystem.mounted() as pool:
        yield pool
        if filesystem.system.startswith("cmfs"):
            await_idle(filesystem, pool, QUIET_AFTER_WRITES_S)
        else:
            filesystem.finish(pool)


@contextmanager
def idle_mount(filesystem: Filesystem) -> Iterator[Mount]:
    """A fresh mount with its disks awake. It has its directories in memory, as a running server does."""
    with filesystem.mounted() as pool:
        try:
            filesystem.recordings(pool)
            await_idle(filesystem, pool, QUIET_AFTER_MOUNT_S)
            # Last, because some hosts soon reclaim cached pages that are not in use.
            run("ls", "-lR", pool.path)
            yield pool
        finally:
            # Otherwise the unmount waits for one spin-up after another.
            filesystem.disks.wake()
