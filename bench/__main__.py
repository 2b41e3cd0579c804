"""Measures cmfs beside its peers on emulated hard disks. Needs root and an otherwise idle machine."""

import argparse
import json
import os
import resource
import signal
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path

from . import audience, cameras, coding, faults, home, memory, parity, patterns, scale, streams
from .programs import BenchError, Json
from .report import report
from .settings import FULL_TITLE_SECONDS, Audience, Settings
from .shelf import TRACK_RATES
from .systems import PARITY, SNAPRAID, SYSTEMS, WITH_FLASH

MEASURE = {
    "streams": streams.measure,
    "audience": audience.measure,
    "memory": memory.measure,
    "patterns": patterns.measure,
    "scale": scale.measure,
    "faults": faults.measure,
    "parity": parity.measure,
    "code": coding.measure,
}
POOLS = ("cmfs", "mergerfs-tuned")
STREAMING = (*POOLS, "btrfs-tuned")
# Each group: its suite, its loads and the systems that it runs on by default.
# In `home`, each load has systems of its own.
GROUPS: dict[str, tuple[str, tuple[str, ...], tuple[str, ...]]] = {
    "table": ("streams", tuple(streams.TABLE), STREAMING),
    "sweep": ("streams", streams.SWEEP, STREAMING),
    "policies": ("streams", streams.POLICIES, ("cmfs",)),
    "two-copies": ("streams", ("overload",), ("cmfs", "cmfs-2copies")),
    "cameras": ("streams", cameras.LOADS, POOLS),
    "audience": ("audience", audience.LOADS, POOLS),
    "memory": ("memory", memory.LOADS, ("cmfs", "mergerfs", "tmpfs")),
    "patterns": ("patterns", tuple(patterns.LOADS), POOLS),
    "scale": ("scale", scale.LOADS, ("cmfs",)),
    "faults": ("faults", tuple(faults.LOADS), ("cmfs-2copies",)),
    "parity": ("parity", parity.LOADS, ("cmfs-parity", "cmfs", SNAPRAID)),
    "home": ("home", tuple(home.USUAL_SYSTEMS), ()),
    "code": ("code", coding.LOADS, ("cmfs",)),
}


def parse() -> argparse.Namespace:
    groups = "\n".join(f"  {name:11} {' '.join(loads)}" for name, (_, loads, _) in GROUPS.items())
    parser = argparse.ArgumentParser(
        prog="make bench ARGS=",
        description=__doc__,
        epilog=f"groups and loads:\n{groups}\n\nexample:\n  make bench ARGS='overload 88 --systems cmfs'",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("what", nargs="*", default=list(GROUPS), help="groups, loads or numbers of viewers (default: all)")
    add("--systems", type=lambda text: text.split(","), help=f"comma-separated, from {', '.join(SYSTEMS)}")
    add("--seconds", type=int, help="length of a load (45; 100 for audience; 30 for the crowds of home)")
    add("--title-seconds", type=int, default=FULL_TITLE_SECONDS, help="length of a title (%(default)s)")
    add("--rate", type=int, default=5_000_000, help="bytes a second of titles and recordings (%(default)s)")
    add("--model", choices=TRACK_RATES, help="the disks' timing (nas; x15 for audience)")
    add("--files", type=int, default=1_000_000, help="for `files`; `create` makes a fiftieth (%(default)s)")
    add("--turnovers", type=float, default=10, help="for `aged` and `space-turnover` (%(default)s)")
    add("--mkfs", default="", help="more options for cmfs mkfs, as --mkfs='--block-size 8M'")
    add("-o", dest="options", help="options for cmfs mount (cache=2G; cache=1G for audience)")
    add("--results", type=Path, help="file of JSON lines to add to (default: a new one in target/bench)")
    add("--report", type=Path, metavar="RESULTS", help="measure nothing; print tables and draw the plot")
    parser.set_defaults(**asdict(Audience()))
    add = parser.add_argument_group("for audience").add_argument
    add("--viewers", type=int, help="how many come (%(default)s)")
    add("--titles", type=int, help="how many titles they share (default: one each)")
    add("--copies", type=int, help="tar runs beside them (%(default)s)")
    add("--mbit", type=float, help="the film's rate in Mbit/s (%(default)s)")
    add("--segment", type=int, help="seconds in an HLS segment (%(default)s)")
    add("--low", type=float, help="seconds left at which `ranges` and `bursts` read again (%(default)s)")
    add(
        "--gap",
        type=float,
        help="seconds that `ranges` rests, and a third of what `bursts` does (%(default)s)",
    )
    add("--plain-nginx", action="store_true", help="serve a minimal site instead of the example's")
    args = parser.parse_args()
    if unknown := set(args.systems or ()) - set(SYSTEMS):
        parser.error(f"no system is named {', '.join(unknown)}")
    if min(args.viewers, args.mbit, args.segment, args.gap) <= 0:
        parser.error("--viewers, --mbit, --segment and --gap must be above 0")
    if min(args.titles, args.copies, args.low) < 0:
        parser.error("--titles, --copies and --low must be 0 or more")
    return args


def settings_for(suite: str, args: argparse.Namespace) -> Settings:
    # Slow disks fill up with few viewers, and those who rest need time to come back.
    usual = {"audience": (100, "x15", "cache=1G"), "home": (30, "nas", "cache=2G")}
    seconds, model, options = usual.get(suite, (45, "nas", "cache=2G"))
    return Settings(
        seconds=args.seconds or seconds,
        title_seconds=args.title_seconds,
        rate=args.rate,
        model=args.model or model,
        mkfs_options=args.mkfs.split(),
        mount_options=options if args.options is None else args.options,
        files=args.files,
        turnovers=args.turnovers,
        audience=Audience(**{field.name: getattr(args, field.name) for field in fields(Audience)}),
    )


def can_run(group: str, load: str, system: str) -> bool:
    if group == "home":
        return home.can_run(load, system)
    if system in WITH_FLASH:
        return False
    if group == "parity":
        return parity.can_run(load, system)
    if group == "code":
        return system == "cmfs"
    if system in PARITY:
        return False
    if group == "faults":
        return system == "cmfs-2copies"
    if group == "policies":
        return system.startswith("cmfs")
    return system != "tmpfs" or group == "memory"


def plan(names: list[str], systems: list[str] | None) -> dict[tuple[str, str], list[str]]:
    """The loads for each suite and system, so that a library is stored only once for all of them."""
    runs: dict[tuple[str, str], list[str]] = {}
    for name in names:
        holder = next((group for group, (_, loads, _) in GROUPS.items() if name in loads), None)
        group = name if name in GROUPS else "sweep" if name.isdigit() else holder
        if group is None:
            raise BenchError(f"no group or load is named {name}; --help lists them")
        suite, loads, usual = GROUPS[group]
        named = loads if name == group else [name]
        offered = [
            (system, load) for load in named for system in systems or home.USUAL_SYSTEMS.get(load, usual)
        ]
        fit = [(system, load) for system, load in offered if can_run(group, load, system)]
        if not fit:
            usual = home.USUAL_SYSTEMS.get(named[0], usual)
            raise BenchError(f"{name} cannot run on those systems; it usually runs on {', '.join(usual)}")
        for system, load in fit:
            if load not in (chosen := runs.setdefault((suite, system), [])):
                chosen.append(load)
    return runs


def measure(runs: dict[tuple[str, str], list[str]], args: argparse.Namespace) -> Iterator[Json]:
    """`home` comes last and gets all its systems together, because it runs some side by side."""
    homes = {}
    for (suite, system), loads in runs.items():
        if suite == "home":
            homes[system] = loads
            continue
        for measured in MEASURE[suite](system, loads, settings_for(suite, args)):
            yield {"suite": suite, "system": system, **measured}
    for measured in home.measure(homes, settings_for("home", args)):
        yield {"suite": "home", **measured}


def main() -> None:
    args = parse()
    if args.report:
        print(report(args.report))
        return
    runs = plan(args.what, args.systems)
    if os.geteuid() != 0 and any(suite != "code" for suite, _ in runs):
        raise BenchError("loop devices need root; run it with sudo")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    results = args.results or Path(time.strftime("target/bench/%Y%m%d-%H%M%S.jsonl"))
    results.parent.mkdir(parents=True, exist_ok=True)
    with results.open("a") as saved:
        for result in measure(runs, args):
            settings = settings_for(result["suite"], args)
            print(json.dumps(result), flush=True)
            print(json.dumps(result | {"settings": asdict(settings)}), file=saved, flush=True)
    print(f"\n{report(results)}\nSaved in {results}")


try:
    main()
except (BenchError, OSError) as error:
    sys.exit(f"bench: {error}")
except KeyboardInterrupt:
    sys.exit(130)
