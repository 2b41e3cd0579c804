"""What each load of the group `home` must reach, and the table that compares."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .programs import Json
from .shelf import SPIN_UP_S
from .systems import STRIPED

RELATIONS = {"exactly": operator.eq, "under": operator.lt, "at most": operator.le, "at least": operator.ge}
AT_ONCE_S = 0.3
# A viewer who has waited for the platters has its first bytes to read too.
FIRST_READS_S = 0.5


@dataclass(frozen=True)
class Figure:
    name: str
    # None where the result has no such figure.
    read: Callable[[Json], float | None]


@dataclass(frozen=True)
class Target:
    figure: Figure
    # None shows the figure without judging it.
    relation: str | None = None
    bound: float = 0
    # With this, the bound is a factor for the best figure of that kind of system.
    of: str | None = None

    def applies_to(self, system: str) -> bool:
        return bool(self.relation) and system.startswith("cmfs") and system != self.of

    def judge(self, value: float, others: dict[str, float]) -> tuple[str, str]:
        """The target in words, and whether `value` meets it."""
        assert self.relation
        words, bound = f"{self.relation} {self.bound:g}", self.bound
        if self.of:
            words += f"x {self.of}"
            rivals = [theirs for system, theirs in others.items() if is_kind(system, self.of)]
            if not rivals:
                return words, f"needs {self.of}"
            bound *= (max if self.relation == "at least" else min)(rivals)
        return words, "yes" if RELATIONS[self.relation](value, bound) else "NO"


def is_kind(system: str, kind: str) -> bool:
    """Every set-up of mergerfs stands for it."""
    return kind in (system, system.partition("-")[0])


def total(result: Json, key: str) -> float:
    return sum(float(result[who][key]) for who in ("viewers", "pausers", "recorders"))


def plain(name: str, key: str) -> Figure:
    return Figure(name, lambda result: result[key])


START = Figure("start, s", lambda r: r["viewers"]["startup_ms_p95"] / 1000)
RESUME = Figure("first read after the pause, s", lambda r: r["pausers"]["resume_ms_max"] / 1000)
WOKEN = plain("disks woken", "disks_woken")
CLEAN = Figure("clean", lambda r: total(r, "clean"))
STALLS = Figure("stalls", lambda r: total(r, "stalls"))
# A stream that fails has no start and no stall, so it would pass every other target.
ALL_SERVED = Target(
    Figure("refused or failed", lambda r: total(r, "offered") - total(r, "admitted")), "exactly"
)
UNBROKEN = (Target(STALLS, "exactly"), ALL_SERVED)
SCANNED_RIGHT = Target(plain("files scanned wrongly", "wrong_files"), "exactly")

TARGETS = {
    "home-viewer": (
        Target(WOKEN, "exactly", 1),
        Target(START, "at most", SPIN_UP_S + FIRST_READS_S),
        *UNBROKEN,
    ),
    "home-resume": (
        Target(plain("disks awake before the resume", "awake_before_resume"), "exactly"),
        Target(RESUME, "under", AT_ONCE_S),
        *UNBROKEN,
    ),
    "home-viewer-flash": (Target(WOKEN, "exactly", 1), Target(START, "under", AT_ONCE_S), *UNBROKEN),
    "home-probe": (
        Target(Figure("disks woken", lambda r: r["disks_woken"] if r["began_asleep"] else None), "exactly"),
        Target(plain("scan, s", "scan_s"), "under", 1, of="mergerfs"),
        SCANNED_RIGHT,
    ),
    "home-recorders": (*UNBROKEN, Target(WOKEN)),
    "home-evening": (
        Target(plain("disk-seconds awake", "awake_s"), "at most", 1, of="mergerfs"),
        ALL_SERVED,
        SCANNED_RIGHT,
        Target(plain("spin-ups", "spin_ups")),
        Target(STALLS),
    ),
    "home-spread": (
        Target(CLEAN, "at least", 0.9, of=STRIPED),
        Target(Figure("admitted", lambda r: total(r, "admitted"))),
    ),
    "home-burst": (Target(Figure("start p95, s", START.read), "under", 1), ALL_SERVED, Target(CLEAN)),
    "home-flash-dies": (
        ALL_SERVED,
        Target(plain("files damaged", "damaged_files"), "exactly"),
        Target(plain("bytes lost", "lost_bytes"), "exactly"),
        Target(plain("undrained when it died, MiB", "undrained_mib")),
        Target(STALLS),
    ),
}


def rows(results: list[Json]) -> Iterator[list[object]]:
    """A row for each figure of each system under test. A peer has rows of its own only where it ran alone."""
    for load, targets in TARGETS.items():
        ran = {result["system"]: result for result in results if result["load"] == load}
        tested = [system for system in ran if targets[0].applies_to(system)] or list(ran)
        for system in tested:
            for target in targets:
                figures = {name: target.figure.read(result) for name, result in ran.items()}
                if (value := figures[system]) is None:
                    continue
                peers = {name: it for name, it in figures.items() if name not in tested and it is not None}
                verdict = target.judge(value, peers) if target.applies_to(system) else ("", "")
                beside = ", ".join(f"{name} {theirs:g}" for name, theirs in peers.items())
                yield [load, system, target.figure.name, f"{value:g}", *verdict, beside]
