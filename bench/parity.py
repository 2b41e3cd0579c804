"""Five disks with parity: streams, a dead disk, one writer and a rebuild."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from . import space
from .faults import check_degraded, swap_in_spare, under_load, victim
from .programs import Json, rig, status
from .settings import Settings
from .shelf import shelf
from .systems import SNAPRAID, Filesystem, Mount, copies, discard_recordings, parity

DISKS = 5
# The part of each disk that the library covers, as in the other groups.
FULLNESS = 0.72
# More than the disks carry.
CROWD = 200
VIEWERS, SMALL_LIBRARY = 44, 48
WRITTEN_TITLES = 6
POLL_S = 0.5


def streams(filesystem: Filesystem) -> Json:
    with filesystem.mounted() as pool:
        return filesystem.play(pool, viewers=CROWD)


def viewers_in(state: Json, *classes: str) -> set[int]:
    """Viewer i plays title i, so these numbers are also the order of arrival."""
    names = (Path(stream["file"]).stem for stream in state["streams"] if stream["class"] in classes)
    return {int(name.removeprefix("title-")) for name in names if name.startswith("title-")}


def kill_disk(filesystem: Filesystem, pool: Mount) -> Json:
    """Watches who is postponed, through the second half of the load."""
    end, before = time.monotonic() + filesystem.settings.seconds / 2, status(pool.path)
    filesystem.disks.order(f"fail {victim(filesystem)}")
    postponed: set[int] = set()
    while time.monotonic() < end:
        postponed |= viewers_in(status(pool.path), "postponed")
        time.sleep(POLL_S)
    spared = viewers_in(before, "guaranteed", "stream") - postponed
    return {
        "forecast": (before.get("if_a_disk_dies") or {}).get("postponed"),
        "postponed_viewers": sorted(postponed),
        "newer_but_spared": sum(viewer > min(postponed, default=CROWD) for viewer in spared),
    }


def fail(filesystem: Filesystem, **load: object) -> Json:
    with filesystem.mounted() as pool:
        result = under_load(filesystem, pool, lambda: kill_disk(filesystem, pool), list_stalled=True, **load)
    # The next load starts from a whole pool.
    filesystem.disks.order("heal all")
    with filesystem.disks.untimed(), filesystem.mounted() as pool:
        discard_recordings(pool)
        filesystem.finish(pool)
        result["health_afterwards"] = status(pool.path)["health"]
    postponed, stalled = set(result["postponed_viewers"]), set(result["stalled_viewers"])
    return {"postponed": len(postponed), "stalled_unpostponed": len(stalled - postponed), **result}


def fail_full(filesystem: Filesystem) -> Json:
    return fail(filesystem, viewers=CROWD, recorders=0)


def fail_reserved(filesystem: Filesystem) -> Json:
    options = ",".join(filter(None, (filesystem.settings.mount_options, "reserve_disks=1")))
    return fail_full(replace(filesystem, settings=replace(filesystem.settings, mount_options=options)))


def rebuild(filesystem: Filesystem) -> Json:
    disks = filesystem.disks
    with filesystem.mounted() as pool:
        used = next(disk["used"] for disk in status(pool.path)["disks"] if disk["device"] == disks.members[1])
        result = swap_in_spare(filesystem, pool)
        result |= {"used_mib": used >> 20, "health": status(pool.path)["health"]}
    # The new disk stays, so that the check depends on what was rebuilt.
    with disks.untimed(), filesystem.mounted() as pool:
        return result | {"degraded_check": check_degraded(filesystem, [pool.path], keep=disks.members[1])}


def writer(system: str, settings: Settings) -> Json:
    def write(pool: Mount) -> Json:
        began = time.monotonic()
        rig("fill", pool.path, titles=WRITTEN_TITLES, rate=settings.rate, seconds=3 * settings.title_seconds)
        written = time.monotonic()
        filesystem.finish(pool)
        finished, megabytes = time.monotonic(), space.stored(pool) / 1e6
        return {
            "write_mb_s": round(megabytes / (written - began)),
            "finished_mb_s": round(megabytes / (finished - began)),
        }

    with shelf(settings.disk_gib(), settings.model, DISKS) as disks:
        filesystem = Filesystem(system, disks, settings)
        filesystem.format()
        with filesystem.mounted() as pool:
            return filesystem.observe(pool, lambda: write(pool))


ON_NEW_POOL: dict[str, Callable[[str, Settings], Json]] = {**space.LOADS, "parity-writer": writer}
# By the number of titles.
ON_LIBRARY: dict[int, dict[str, Callable[[Filesystem], Json]]] = {
    CROWD: {"parity-streams": streams, "parity-fail-full": fail_full, "parity-fail-reserved": fail_reserved},
    SMALL_LIBRARY: {
        "parity-fail": lambda filesystem: fail(filesystem, viewers=VIEWERS),
        "parity-rebuild": rebuild,
    },
}
LOADS = (*ON_NEW_POOL, *(name for loads in ON_LIBRARY.values() for name in loads))


def can_run(load: str, system: str) -> bool:
    """One copy and SnapRAID are there only to be compared with."""
    peers = {"parity-streams": ("cmfs",), "parity-writer": ("cmfs", SNAPRAID)}
    return system in peers.get(load, ()) or (system.startswith("cmfs") and system != "cmfs")


def measure(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    for name in (name for name in loads if name in ON_NEW_POOL):
        yield {"load": name, **ON_NEW_POOL[name](system, settings)}
    for titles, known in ON_LIBRARY.items():
        if not (chosen := [name for name in known if name in loads]):
            continue
        each = titles * settings.rate * settings.title_seconds * copies(system) / (DISKS - parity(system))
        with shelf(math.ceil(each / FULLNESS / 2**30), settings.model, DISKS, spares=1) as disks:
            filesystem = Filesystem(system, disks, settings)
            filesystem.format()
            filesystem.fill(titles)
            for name in chosen:
                yield {"load": name, **known[name](filesystem)}
