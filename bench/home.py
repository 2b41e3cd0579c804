"""Width 1, sleeping disks and flash, on five disks with parity."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from statistics import fmean

from . import collection, household
from .collection import Collection
from .household import Household
from .idle import filling, idle_mount
from .parity import DISKS, FULLNESS
from .programs import Json, rig, status
from .settings import Settings
from .shelf import TRACK_RATES, shelf
from .systems import NARROW, NARROW_FLASH, SNAPRAID, STRIPED, STRIPED_FLASH, WITH_FLASH, Filesystem, parity

# On smaller disks the log and the workspace would take a large part.
LEAST_DISK_GIB = 4
# Beside the openings, flash has room for the log, the posters and new writes.
FLASH_SPARE_GIB = 2
# A crowd's titles are this much longer than the load, so that nobody reads to the end.
TITLE_MARGIN_S = 5
# SnapRAID takes no part in a read, and the crowds give mergerfs all five disks to read from.
MERGERFS = "mergerfs-tuned"

Step = Callable[[Household], Json]
# Each step, with the loads that it stands for. Writers come last, so that no other meets their work.
STEPS: dict[Step, tuple[str, ...]] = {
    Household.viewer: ("home-viewer", "home-viewer-flash"),
    Household.resume: ("home-resume",),
    Household.probe: ("home-probe",),
    Household.evening: ("home-evening",),
    Household.recorders: ("home-recorders",),
    Household.flash_dies: ("home-flash-dies",),
}
# These need the processors. The others mostly wait, so every system runs them at the same time.
ONE_AT_A_TIME = (Household.probe, Household.flash_dies)
SPREAD, BURST = "home-spread", "home-burst"
BURST_VIEWERS = 120
USUAL_SYSTEMS = {
    "home-viewer": (NARROW, SNAPRAID),
    "home-resume": (NARROW, SNAPRAID),
    "home-viewer-flash": (NARROW_FLASH, SNAPRAID),
    "home-probe": (NARROW_FLASH, SNAPRAID),
    "home-recorders": (NARROW, NARROW_FLASH, SNAPRAID),
    "home-evening": (NARROW_FLASH, SNAPRAID),
    SPREAD: (NARROW, STRIPED, MERGERFS),
    BURST: (STRIPED_FLASH, MERGERFS),
    "home-flash-dies": (NARROW_FLASH,),
}


def can_run(load: str, system: str) -> bool:
    if load == "home-flash-dies":
        return system in WITH_FLASH
    return system.startswith("mergerfs") or parity(system) == 1


@contextmanager
def formatted(system: str, settings: Settings, size: int, title_seconds: int) -> Iterator[Filesystem]:
    """A pool for `size` bytes of titles. Its flash holds their openings, with a little to spare."""
    gib = max(LEAST_DISK_GIB, math.ceil(size / (DISKS - parity(system)) / FULLNESS / 2**30))
    openings = size * min(1, household.OPENING_S / title_seconds)
    flash_gib = math.ceil(openings / 2**30) + FLASH_SPARE_GIB if system in WITH_FLASH else 0
    with shelf(gib, settings.model, DISKS, flash_gib=flash_gib) as disks:
        filesystem = Filesystem(system, disks, settings)
        filesystem.format()
        yield filesystem


def stock(home: Household) -> None:
    with filling(home.filesystem) as pool:
        rig(
            "fill",
            pool.path,
            titles=household.TITLES,
            rate=home.filesystem.settings.rate,
            seconds=household.TITLE_S,
        )
        home.collection.store(pool.path)


def measure_sleeping(runs: dict[str, list[str]], settings: Settings) -> Iterator[Json]:
    real = Collection.make()
    size = household.TITLES * household.TITLE_S * settings.rate + real.size
    shortest = min(household.TITLE_S, collection.TITLE_S)
    # The threads end first, and with them the mounts on these disks.
    with ExitStack() as undo, ThreadPoolExecutor(len(runs)) as threads:
        homes = {
            system: Household(undo.enter_context(formatted(system, settings, size, shortest)), real)
            for system in runs
        }
        list(threads.map(stock, homes.values()))
        for step, loads in STEPS.items():
            systems = [system for system in runs if set(loads) & set(runs[system])]
            chosen = [homes[system] for system in systems]
            results = map(step, chosen) if step in ONE_AT_A_TIME else threads.map(step, chosen)
            for system, result in zip(systems, results, strict=True):
                yield from (
                    {"system": system, "load": name, **result} for name in loads if name in runs[system]
                )


def measure_crowds(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    # As many as the disks would carry with no seek. With fewer, any layout might serve them all.
    too_many = math.ceil(DISKS * fmean(TRACK_RATES[settings.model]) / settings.rate)
    crowds: dict[str, Json] = {SPREAD: {"viewers": too_many}, BURST: {"viewers": BURST_VIEWERS, "ramp": 0}}
    titles, seconds = max(crowds[name]["viewers"] for name in loads), settings.seconds + TITLE_MARGIN_S
    with formatted(system, settings, titles * seconds * settings.rate, seconds) as filesystem:
        with filling(filesystem) as pool:
            rig("fill", pool.path, titles=titles, rate=settings.rate, seconds=seconds)
        for name in loads:
            with idle_mount(filesystem) as pool:
                result = filesystem.play(pool, **crowds[name])
                if system.startswith("cmfs"):
                    # At width 1, a disk with more than its share of the titles limits the streams.
                    result["used_mib"] = [disk["used"] >> 20 for disk in status(pool.path)["disks"]]
            yield {"system": system, "load": name, **result}


def measure(runs: dict[str, list[str]], settings: Settings) -> Iterator[Json]:
    """`runs` has the loads of each system."""
    if sleeping := {system: loads for system, loads in runs.items() if set(loads) - {SPREAD, BURST}}:
        yield from measure_sleeping(sleeping, settings)
    for system, loads in runs.items():
        if crowds := [name for name in loads if name in (SPREAD, BURST)]:
            yield from measure_crowds(system, crowds, settings)
