"""Markdown tables and the plot, from saved results. Of two lines for one measurement, the later counts."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from . import cameras, targets
from .plot import sweep_svg
from .programs import Json

BOOKKEEPING = (
    "suite",
    "system",
    "load",
    "settings",
    "viewers",
    "pausers",
    "recorders",
    "disks",
    "counters",
    "copy_mb_s",
    "postponed_viewers",
    "stalled_viewers",
)
AUDIENCE_COLUMNS = {
    "Offered": "offered",
    "Admitted": "admitted",
    "Clean": "clean",
    "Stalled": "stalled",
    "Refused midway": "refused_midway",
    "Errors": "errors",
    "Start-up p95, ms": "startup_ms_p95",
    "Jump p95, ms": "jump_ms_p95",
    "Copies, MB/s": "copy_mb_s",
}


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    if lines:
        yield from [f"## {title}", "", "| " + " | ".join(heads) + " |", "|" + "---|" * len(heads), *lines, ""]


def count(result: Json, key: str) -> int:
    return sum(int(result[who][key]) for who in ("viewers", "pausers", "recorders"))


def ratio(ours: float, theirs: Iterable[float], *, lower_is_better: bool = False) -> str:
    best = (min if lower_is_better else max)((value for value in theirs if value), default=0)
    return f"{ours:g} ({ours / best:.2f}x)" if ours and best else f"{ours:g}"


def stream_row(result: Json, results: list[Json]) -> list[object]:
    is_ours = result["system"].startswith("cmfs")
    peers = [
        r for r in results if is_ours and r["load"] == result["load"] and not r["system"].startswith("cmfs")
    ]
    startups = [peer["viewers"]["startup_ms_p95"] for peer in peers]
    return [
        result["load"],
        result["system"],
        count(result, "offered"),
        count(result, "admitted"),
        ratio(count(result, "clean"), [count(peer, "clean") for peer in peers]),
        count(result, "errors") + count(result, "wrong_bytes"),
        ratio(result["viewers"]["startup_ms_p95"], startups, lower_is_better=True),
        ratio(result["copy_mb_s"], [peer["copy_mb_s"] for peer in peers]),
        result["disks"]["busy"],
        result.get("peak_rss_mib", ""),
    ]


def camera_row(result: Json) -> list[object]:
    """A camera that was refused or got an error lost footage too, so it counts as stalled."""
    recorders, viewers = result["recorders"], result["viewers"]
    stalled = recorders["offered"] - recorders["clean"]
    return [
        result["load"],
        result["system"],
        recorders["offered"],
        stalled,
        viewers["admitted"],
        viewers["clean"],
    ]


def audience_row(result: Json) -> list[object]:
    load = f"{result['load']} {result['variant']}".strip()
    figures = ("" if result[key] is None else result[key] for key in AUDIENCE_COLUMNS.values())
    return [load, result["system"], *figures]


def counters_row(result: Json) -> list[object]:
    shown = ", ".join(f"{key} {value}" for key, value in result["counters"].items() if value)
    return [*audience_row(result)[:2], shown]


def memory_row(result: Json, results: list[Json]) -> list[object]:
    others = [r for r in results if r["load"] == result["load"] and not r["system"].startswith("cmfs")]
    ratios = ", ".join(f"{result['speed'] / other['speed']:.2f}x {other['system']}" for other in others)
    speed = f"{result['speed']:,.0f} {result['unit']}"
    return [result["load"], result["system"], speed, ratios if result["system"].startswith("cmfs") else ""]


def pattern_row(result: Json) -> list[object]:
    costs = (f"{result[key]:g} {result['unit']}" for key in ("cost", "in_order"))
    return [result["load"], result["system"], *costs, f"{result['ratio']:.2f}x"]


def detail_row(result: Json) -> list[object]:
    streams = (
        " / ".join(str(count(result, key)) for key in ("offered", "admitted", "clean"))
        if "viewers" in result
        else ""
    )
    details = {key: value for key, value in result.items() if key not in BOOKKEEPING}
    if result["load"].startswith("files") and "counters" in result:
        details["checkpoints"] = result["counters"]["checkpoints"]
    if result["load"].startswith("crowd"):
        details["startup_ms_p95"] = result["viewers"]["startup_ms_p95"]
    if result["load"] == "holds":
        details |= {key: result["counters"][key] for key in ("longest_hold_us", "long_holds")}
    shown = ", ".join(f"{key} {json.dumps(value)}".replace('"', "") for key, value in details.items())
    return [result["load"], result["system"], streams, shown]


def parity_row(result: Json, results: list[Json]) -> list[object]:
    def figures(result: Json) -> dict[str, float]:
        if result["load"] == "parity-streams":
            return {"clean": count(result, "clean")}
        return {key: result[key] for key in ("write_mb_s", "finished_mb_s") if key in result}

    is_ours = result["system"].startswith("cmfs-")
    peers = [
        r for r in results if is_ours and r["load"] == result["load"] and not r["system"].startswith("cmfs-")
    ]
    ratios = (
        f"{key} {figures(result)[key] / theirs:.2f}x {peer['system']}"
        for peer in peers
        for key, theirs in figures(peer).items()
        if theirs
    )
    return [*detail_row(result), ", ".join(ratios)]


def code_row(result: Json) -> list[object]:
    speed = ratio(result["gb_s"], [result["isal_gb_s"]])
    return [result["load"], speed, result["isal_gb_s"], result["isal_at_once_gb_s"], result["factors_us"]]


def report(path: Path) -> str:
    """Also writes the plot beside `path`, if a sweep is among the results."""
    saved = [json.loads(line) for line in path.read_text().splitlines()]
    latest = list({(r["suite"], r["system"], r["load"], r.get("variant")): r for r in saved}.values())
    order = list(dict.fromkeys(result["load"] for result in latest))
    latest.sort(key=lambda r: (int(r["load"]) if r["load"].isdigit() else 0, order.index(r["load"])))

    def of(suite: str) -> list[Json]:
        return [result for result in latest if result["suite"] == suite]

    heads = ["Load", "System", "Offered", "Admitted", "Clean", "Errors", "Start-up p95, ms", "Copies, MB/s"]
    streams = (stream_row(r, of("streams")) for r in of("streams") if r["load"] not in cameras.LOADS)
    recorded = (camera_row(r) for r in of("streams") if r["load"] in cameras.LOADS)
    counted = (counters_row(result) for result in of("audience") if "counters" in result)
    speeds = (memory_row(result, of("memory")) for result in of("memory"))
    lines = [
        *table("Streams (in brackets: over the best peer)", [*heads, "Disks busy", "Peak RSS, MiB"], streams),
        *table("Cameras", ["Load", "System", "Cameras", "Stalled", "Viewers admitted", "Clean"], recorded),
        *table("Audience", ["Load", "System", *AUDIENCE_COLUMNS], map(audience_row, of("audience"))),
        *table("Counters under the audience", ["Load", "System", "Those above zero"], counted),
        *table("From memory", ["Load", "System", "Speed", "Ratio"], speeds),
        *table("Patterns", ["Load", "System", "Cost", "In order", "Ratio"], map(pattern_row, of("patterns"))),
    ]
    heads = ["Load", "System", "Offered / admitted / clean", "Measured"]
    for suite in ("scale", "faults"):
        lines += table(suite.title(), heads, map(detail_row, of(suite)))
    lines += table("Parity", [*heads, "Ratios"], (parity_row(r, of("parity")) for r in of("parity")))
    heads = ["Load", "System", "Figure", "Measured", "Target", "Met", "Beside it"]
    lines += table("Home", heads, targets.rows(of("home")))
    heads = ["Load", "cmfs", "ISA-L", "ISA-L, all runs at once", "Finding the factors, µs"]
    lines += table("The parity code, GB/s on one core", heads, map(code_row, of("code")))

    curves: dict[str, list[tuple[int, int]]] = {}
    for result in (result for result in of("streams") if result["load"].isdigit()):
        curves.setdefault(result["system"], []).append((count(result, "offered"), count(result, "clean")))
    if curves:
        path.with_suffix(".svg").write_text(sweep_svg(curves))
        lines.append(f"![Clean viewers against offered viewers]({path.with_suffix('.svg').name})")
    return "\n".join(lines)
