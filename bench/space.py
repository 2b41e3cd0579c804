"""How much a pool with parity holds, and whether `df` knew."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from .faults import check_degraded
from .programs import CMFS, BenchError, Json, rig, run
from .settings import Settings
from .shelf import shelf
from .systems import Filesystem, Mount, spare_disks

EQUAL_GIB, MIXED_GIB = (4, 4, 4, 4, 4), (2, 2, 4, 4, 4, 6)
FULLNESS_BEFORE_GROWTH = 0.7
CAMERAS, SEGMENT_S = 12, 5
MORE_TITLES_THAN_FIT = 1_000_000
# Measuring the disks would only take time where their timing is switched off.
ASSUMED = ("--emulate", "hdd-7200")


def available(pool: Mount) -> int:
    space = os.statvfs(pool.path)
    return space.f_bavail * space.f_frsize


def stored(pool: Mount) -> int:
    return sum(path.stat().st_size for path in pool.path.glob("title-*"))


def ideal(system: str, gib: Sequence[int]) -> int:
    """The disks' sum less the N largest."""
    return sum(sorted(gib, reverse=True)[spare_disks(system) :]) << 30


def store(filesystem: Filesystem, pool: Mount, titles: int = MORE_TITLES_THAN_FIT) -> int:
    """Adds titles until there is no room or no title left, and waits for the pool. Returns the bytes."""
    settings, before, first = filesystem.settings, stored(pool), len(list(pool.path.glob("title-*")))
    try:
        rig("fill", pool.path, first=first, titles=titles, rate=settings.rate, seconds=settings.title_seconds)
    except BenchError as error:
        if "StorageFull" not in str(error):
            raise
    filesystem.finish(pool)
    return stored(pool) - before


def fill_up(filesystem: Filesystem, pool: Mount, gib: Sequence[int]) -> Json:
    """What fits counts up to the first ENOSPC, because a copy ends there."""
    forecast, fitted = available(pool), store(filesystem, pool)
    return {
        "disks_gib": gib,
        "of_ideal": round(stored(pool) / ideal(filesystem.system, gib), 3),
        "df_mib": forecast >> 20,
        "fitted_mib": fitted >> 20,
        "df_over_fitted": round(forecast / fitted, 3) if fitted else None,
        "df_when_full_mib": available(pool) >> 20,
        "fitted_later_mib": store(filesystem, pool) >> 20,
        "degraded_check": check_degraded(filesystem, [pool.path]),
    }


@contextmanager
def untimed_pool(
    system: str, settings: Settings, gib: Sequence[int], spares: int = 0
) -> Iterator[tuple[Filesystem, Mount]]:
    with shelf(gib, settings.model, len(gib) - spares, spares) as disks, disks.untimed():
        filesystem = Filesystem(system, disks, settings)
        filesystem.format(*ASSUMED)
        with filesystem.mounted() as pool:
            yield filesystem, pool


def fresh(gib: Sequence[int], system: str, settings: Settings) -> Json:
    with untimed_pool(system, settings, gib) as (filesystem, pool):
        return fill_up(filesystem, pool, gib)


def grown(flags: Sequence[str], system: str, settings: Settings) -> Json:
    with untimed_pool(system, settings, EQUAL_GIB, spares=1) as (filesystem, pool):
        title_bytes, disks = settings.rate * settings.title_seconds, filesystem.disks
        store(filesystem, pool, int(FULLNESS_BEFORE_GROWTH * available(pool) / title_bytes))
        before = sum(disk["written_bytes"] for disk in disks.stats())
        run(CMFS, "disk", "add", *ASSUMED, *flags, pool.path, disks.devices[-1])
        disks.members.append(disks.devices[-1])
        filesystem.finish(pool)
        moved = sum(disk["written_bytes"] for disk in disks.stats()) - before
        return {"written_by_add_mib": int(moved) >> 20, **fill_up(filesystem, pool, EQUAL_GIB)}


def turnover(system: str, settings: Settings) -> Json:
    gib, rate = [math.ceil(settings.disk_gib() / 4)] * len(EQUAL_GIB), 2 * settings.rate
    room = ideal(system, gib)
    segments = math.ceil(settings.turnovers * room / (CAMERAS * rate * SEGMENT_S))
    with shelf(gib, settings.model, len(gib)) as disks:
        filesystem = Filesystem(system, disks, settings)
        filesystem.format()
        with filesystem.mounted() as pool:
            folder = filesystem.recordings(pool)
            load = {"cameras": CAMERAS, "rate": rate, "segment": SEGMENT_S, "segments": segments}
            result = filesystem.observe(pool, lambda: json.loads(rig("turnover", folder, **load)))
            with disks.untimed():
                checked = check_degraded(filesystem, list(folder.iterdir()))
    return {
        "turnovers": settings.turnovers,
        "of_ideal": round(result.pop("held_bytes") / room, 3),
        "least_of_ideal": round(result.pop("least_held_bytes") / room, 3),
        "late_writes": result["counters"]["late_writes"],
        **result,
        "degraded_check": checked,
    }


LOADS = {
    "space-equal": partial(fresh, EQUAL_GIB),
    "space-mixed": partial(fresh, MIXED_GIB),
    "space-grown": partial(grown, ()),
    "space-no-rebalance": partial(grown, ("--no-rebalance",)),
    "space-turnover": partial(turnover),
}
