"""Viewers, recorders and copies on one library."""

from collections.abc import Iterator

from . import cameras
from .programs import Json
from .settings import Settings
from .shelf import shelf
from .systems import Filesystem, copies, discard_recordings

TITLES = 124
TABLE: dict[str, Json] = {
    "overload": {"viewers": 120},
    "full": {"viewers": 76},
    "burst": {"viewers": 120, "ramp": 0},
    "copies": {"viewers": 48, "readers": 4, "writers": 2},
    "recording": {"viewers": 32, "recorders": 32},
    "declared": {"viewers": 60, "recorders": 60},
    "popular": {"viewers": 200, "titles": 20},
    "scatter": {"viewers": 200, "titles": 20, "scatter": 12},
    "one-reader": {"viewers": 0, "readers": 1},
    "one-writer": {"viewers": 0, "writers": 1},
}
POLICIES = ("trac", "spac", "mediaguard", "observed", "chernoff", "deterministic")
SWEEP = ("24", "48", "60", "76", "84", "92", "104", "120")


def measure(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    with shelf(settings.disk_gib(copies(system)), settings.model) as disks:
        filesystem = Filesystem(system, disks, settings)
        filesystem.format()
        filesystem.fill(max([TITLES, *(int(name) for name in loads if name.isdigit())]))
        measured: dict[str, Json] = {}
        for name in loads:
            if name in cameras.LOADS:
                yield {"load": name, **cameras.measure(filesystem, name)}
                continue
            policy = name if name in POLICIES else None
            load = {"viewers": int(name)} if name.isdigit() else TABLE["overload" if policy else name]
            if not load["viewers"]:
                load = {**load, "seconds": max(1, settings.seconds // 3)}
            # The sweep and the table have loads in common.
            if (key := repr((load, policy))) not in measured:
                with filesystem.mounted(policy) as pool:
                    directory = filesystem.recordings(pool, settings.rate if name == "declared" else None)
                    measured[key] = filesystem.play(pool, record_dir=directory, **load)
                    discard_recordings(pool)
            yield {"load": name, **measured[key]}
