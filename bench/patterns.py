"""Single readers that go through a cold title out of order, each beside one that goes in order."""

import os
import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from .programs import Json
from .settings import Settings
from .shelf import shelf
from .systems import Filesystem, copies

MIB = 1 << 20
THREADS, SHUFFLED_BLOCKS, ROUNDS = 4, 8, 3
TRACK_READ, TRACK_DISTANCE, COVERED = 32 << 10, 8 * MIB, 27 * MIB
# Read-ahead that is under way at the close is part of the cost.
DRAIN_S = 1


def threaded_seconds(filesystem: Filesystem, title: int, group: int) -> float:
    """Threads share a handle and read the title's blocks, shuffled within each `group` of them."""
    with filesystem.mounted() as pool:
        offsets, dice = range(0, pool.title(title).stat().st_size, MIB), random.Random(1)
        groups = (offsets[first : first + group] for first in range(0, len(offsets), group))
        order = [offset for blocks in groups for offset in dice.sample(blocks, len(blocks))]
        began = time.monotonic()
        with pool.title(title).open("rb", buffering=0) as file, ThreadPoolExecutor(THREADS) as threads:
            list(threads.map(lambda offset: len(os.pread(file.fileno(), MIB, offset)), order))
            return time.monotonic() - began


def shuffled(filesystem: Filesystem) -> Json:
    seconds, in_order = (
        median(threaded_seconds(filesystem, title, group) for _ in range(ROUNDS))
        for title, group in enumerate((SHUFFLED_BLOCKS, 1))
    )
    return {"cost": round(seconds, 2), "in_order": round(in_order, 2), "unit": "s"}


def paced_disk_mib(filesystem: Filesystem, tracks: tuple[int, ...]) -> int:
    """A player reads in turn at offsets that start at `tracks`, and each advance at the title's rate."""

    def read_bytes() -> float:
        return sum(disk["read_bytes"] for disk in filesystem.disks.stats())

    with filesystem.mounted() as pool:
        before = read_bytes()
        with pool.title(0).open("rb", buffering=0) as file:
            began = time.monotonic()
            for played in range(0, COVERED - max(tracks), TRACK_READ):
                time.sleep(max(0, began + played / filesystem.settings.rate - time.monotonic()))
                for start in tracks:
                    os.pread(file.fileno(), TRACK_READ, start + played)
        time.sleep(DRAIN_S)
        return round((read_bytes() - before) / MIB)


def two_tracks(filesystem: Filesystem) -> Json:
    cost, in_order = (paced_disk_mib(filesystem, tracks) for tracks in ((0, TRACK_DISTANCE), (0,)))
    return {"cost": cost, "in_order": in_order, "unit": "MiB from the disks"}


LOADS = {"shuffled": shuffled, "two-tracks": two_tracks}


def measure(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    with shelf(settings.disk_gib(copies(system)), settings.model) as disks:
        filesystem = Filesystem(system, disks, settings)
        filesystem.format()
        filesystem.fill(2)
        for name in loads:
            result = LOADS[name](filesystem)
            yield {"load": name, **result, "ratio": round(result["cost"] / result["in_order"], 2)}
