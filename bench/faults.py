"""Disks that die, slow down, rot and lose power under a pool with two copies."""

import json
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .programs import CMFS, BenchError, Json, rig, run, status, timed
from .settings import Settings
from .shelf import shelf
from .systems import Filesystem, Mount, discard_recordings, spare_disks

VIEWERS, RECORDERS = 24, 4
ROTTEN_PAGES = 200
JOB_PATIENCE_S = 1800


def under_load(
    filesystem: Filesystem, pool: Mount, fault: Callable[[], Json | None], **flags: object
) -> Json:
    """Calls `fault` once everyone has arrived. `flags` change the load."""
    with ThreadPoolExecutor() as threads:
        load = {"viewers": VIEWERS, "recorders": RECORDERS, "record_dir": filesystem.recordings(pool)}
        playing = threads.submit(filesystem.play, pool, **(load | flags))
        time.sleep(filesystem.settings.seconds / 2)
        found = fault() or {}
        return playing.result() | found | {"health": status(pool.path)["health"]}


def await_jobs(pool: Mount) -> None:
    deadline = time.monotonic() + JOB_PATIENCE_S
    while not all(job["finished"] for job in status(pool.path)["jobs"]):
        if time.monotonic() > deadline:
            raise BenchError(f"jobs still run after {JOB_PATIENCE_S} s")
        time.sleep(0.2)


def victim(filesystem: Filesystem) -> int:
    return filesystem.disks.devices.index(filesystem.disks.members[1])


def check_degraded(filesystem: Filesystem, folders: list[Path], keep: str | None = None) -> Json:
    """Kills as many disks as the pool should survive, other than `keep`, and checks every byte."""
    disks, found = filesystem.disks, Counter[str]()
    for device in [device for device in disks.members if device != keep][: spare_disks(filesystem.system)]:
        disks.order(f"fail {disks.devices.index(device)}")
    for folder in folders:
        found.update(json.loads(rig("check", folder)))
    return dict(found)


def slow(filesystem: Filesystem) -> Json:
    with filesystem.mounted() as pool:
        return under_load(filesystem, pool, lambda: filesystem.disks.order(f"slow {victim(filesystem)} 10"))


def fail(filesystem: Filesystem) -> Json:
    with filesystem.mounted() as pool:
        return under_load(filesystem, pool, lambda: filesystem.disks.order(f"fail {victim(filesystem)}"))


def rot(filesystem: Filesystem) -> Json:
    filesystem.disks.order(f"rot {victim(filesystem)} {ROTTEN_PAGES}")
    with filesystem.mounted() as pool:
        result = under_load(filesystem, pool, lambda: {"scrub_s": timed(CMFS, "scrub", pool.path)})
        repairs = status(pool.path)["counters"]["repairs"]
        with filesystem.disks.untimed():
            run(CMFS, "scrub", pool.path)
        missed = status(pool.path)["counters"]["repairs"] - repairs
    return result | {"rotten_pages": ROTTEN_PAGES, "repairs": repairs, "repairs_in_second_scrub": missed}


def cut(filesystem: Filesystem) -> Json:
    settings = filesystem.settings
    with filesystem.mounted() as pool, ThreadPoolExecutor() as threads:
        directory = filesystem.recordings(pool)
        load = {"viewers": VIEWERS, "recorders": RECORDERS, "record_dir": directory, "ramp": settings.ramp}
        threads.submit(rig, "play", pool.path, seconds=settings.seconds, record_rate=settings.rate, **load)
        time.sleep(settings.seconds / 2)
        written = {path: path.stat().st_size for path in directory.iterdir()}
        filesystem.disks.order("cut all")
        assert pool.daemon
        pool.daemon.kill()
    filesystem.disks.order("heal all")
    with filesystem.mounted() as pool:
        lost = max(size - (path.stat().st_size if path.exists() else 0) for path, size in written.items())
        return {
            "mount_s": pool.seconds_to_mount,
            "most_lost_s": round(max(0, lost) / settings.rate, 1),
            "recordings": json.loads(rig("check", directory)),
            "health": status(pool.path)["health"],
        }


def swap_in_spare(filesystem: Filesystem, pool: Mount) -> Json:
    disks, dead = filesystem.disks, victim(filesystem)
    spare = next(i for i, device in enumerate(disks.devices) if device not in disks.members)
    disks.order(f"fail {dead}")
    disks.order(f"wipe {dead}")
    disks.order(f"wipe {spare}")
    run(CMFS, "disk", "replace", "--detach", pool.path, disks.devices[dead], disks.devices[spare])
    disks.members[1] = disks.devices[spare]
    before, began = disks.stats()[spare]["written_bytes"], time.monotonic()
    await_jobs(pool)
    written, taken = disks.stats()[spare]["written_bytes"] - before, time.monotonic() - began
    return {
        "rebuild_s": round(taken, 1),
        "rebuilt_mib": int(written) >> 20,
        "rebuild_mb_s": round(written / taken / 1e6),
        "of_sequential": round(written / taken / disks.sequential_write_rate(max(written, 1 << 20)), 2),
    }


def replace(filesystem: Filesystem) -> Json:
    with filesystem.mounted() as pool:
        return under_load(filesystem, pool, lambda: swap_in_spare(filesystem, pool))


def rebuild(filesystem: Filesystem) -> Json:
    with filesystem.mounted() as pool:
        return swap_in_spare(filesystem, pool) | {"health": status(pool.path)["health"]}


LOADS = {"slow": slow, "fail": fail, "rot": rot, "cut": cut, "replace": replace, "rebuild": rebuild}


def measure(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    with shelf(settings.disk_gib(), settings.model, spares=1) as disks:
        filesystem = Filesystem(system, disks, settings)
        filesystem.format()
        filesystem.fill(VIEWERS)
        for name in loads:
            result = LOADS[name](filesystem)
            # The next fault starts from a whole pool, and this one answers for every byte of the library.
            disks.order("heal all")
            with disks.untimed(), filesystem.mounted() as pool:
                discard_recordings(pool)
                await_jobs(pool)
                result["library"] = json.loads(rig("check", pool.path))
                result["health_afterwards"] = status(pool.path)["health"]
            yield {"load": name, **result}
