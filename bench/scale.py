"""Many files, many streams, and a pool that has been rewritten many times."""

import os
import random
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .programs import CMFS, Json, rig, run, status, timed
from .settings import Settings
from .shelf import shelf
from .streams import TITLES
from .systems import Filesystem, copies

LOADS = ("files-tenth", "files", "holds", "crowd-tenth", "crowd", "aged")
VIEWERS_BESIDE_CHECKPOINTS = 48
MUSIC_STREAMS, MUSIC_RATE = 2000, 32_000
CAMERAS, CAMERA_RATE = 200, 250_000
AGED_FULLNESS = 0.95


def measure(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    for name in loads:
        divisor = 10 if name.endswith("-tenth") else 1
        with shelf(settings.disk_gib(copies(system)), settings.model, 4 if name == "holds" else 3) as disks:
            filesystem = Filesystem(system, disks, settings)
            filesystem.format(many_files=True)
            if name.startswith("files"):
                yield {"load": name, **many_files(filesystem, settings.files // divisor)}
            elif name == "holds":
                yield {"load": name, **holds(filesystem)}
            elif name.startswith("crowd"):
                yield {"load": name, **crowd(filesystem, divisor)}
            else:
                yield from ageing(filesystem)


def many_files(filesystem: Filesystem, files: int) -> Json:
    result: Json = {"files": files}
    filesystem.fill(VIEWERS_BESIDE_CHECKPOINTS)
    with filesystem.mounted() as pool:
        result["create_s"] = float(rig("create", pool.path / "many", files=files, wide=files // 10))
    with filesystem.disks.untimed(), filesystem.mounted() as pool:
        result["mount_without_disk_time_s"] = pool.seconds_to_mount
    with filesystem.mounted() as pool, ThreadPoolExecutor() as threads:
        result["mount_s"] = pool.seconds_to_mount
        result["mounted_rss_mib"] = pool.usage().get("peak_rss_mib")
        result["list_wide_s"] = timed("ls", "-l", pool.path / "many/wide")
        result["find_s"] = timed("find", pool.path / "many", "-name", "absent")
        done = threading.Event()
        churning = threads.submit(churn, pool.path / "many", done)
        try:
            result |= filesystem.play(pool, viewers=VIEWERS_BESIDE_CHECKPOINTS)
        finally:
            done.set()
        churning.result()
    return result


def holds(filesystem: Filesystem) -> Json:
    """How long the engine's lock is held while viewers play and work is done on one very large directory."""
    files = filesystem.settings.files
    filesystem.fill(VIEWERS_BESIDE_CHECKPOINTS)
    with filesystem.disks.untimed(), filesystem.mounted() as pool:
        rig("create", pool.path / "many", files=files, wide=files)
    with filesystem.mounted() as pool, ThreadPoolExecutor() as threads:
        steps = threads.submit(long_work, pool.path, filesystem.settings.ramp)
        played = filesystem.play(pool, viewers=VIEWERS_BESIDE_CHECKPOINTS)
        return {"files": files, **steps.result(), **played}


def long_work(pool: Path, ramp: float) -> Json:
    def set_copies() -> None:
        run(CMFS, "set", "--detach", "--copies", 2, pool / "many")

    def checkpoint() -> None:
        before = status(pool)["counters"]["checkpoints"]
        while status(pool)["counters"]["checkpoints"] == before:
            for _ in range(100):
                os.setxattr(pool, "user.churn", random.randbytes(60_000))
                time.sleep(0.002)

    def write() -> None:
        run("dd", "if=/dev/zero", f"of={pool / 'copy'}", "bs=1M", "count=512")

    def remove_disk() -> None:
        run(CMFS, "disk", "remove", "--detach", pool, 3)

    time.sleep(ramp / 3)
    result: Json = {}
    for step in (set_copies, checkpoint, write, remove_disk):
        began = time.monotonic()
        step()
        result[f"{step.__name__}_s"] = round(time.monotonic() - began, 1)
    return result


def churn(path: Path, done: threading.Event) -> None:
    """Changes about 6 MB of metadata a second, so that checkpoints fall due while the viewers play."""
    while not done.wait(0.01):
        for _ in range(20):
            os.setxattr(path, "user.churn", random.randbytes(3000))


def crowd(filesystem: Filesystem, divisor: int) -> Json:
    listeners, seconds = MUSIC_STREAMS // divisor, 2 * filesystem.settings.seconds
    filesystem.fill(listeners, rate=MUSIC_RATE, seconds=3 * filesystem.settings.title_seconds)
    with filesystem.mounted() as pool:
        return filesystem.play(
            pool,
            viewers=listeners,
            recorders=CAMERAS // divisor,
            record_rate=CAMERA_RATE,
            record_dir=filesystem.recordings(pool, CAMERA_RATE),
            seconds=seconds,
            ramp=seconds / 2,
        )


def ageing(filesystem: Filesystem) -> Iterator[Json]:
    """Offers 120 viewers to a full pool, before and after its titles give way to ones of new lengths."""
    settings, dice = filesystem.settings, random.Random(1)

    def store(directory: Path, title: int) -> None:
        rig("fill", directory, first=title, titles=1, rate=settings.rate, seconds=lengths[title])

    with filesystem.disks.untimed(), filesystem.mounted() as pool:
        space = os.statvfs(pool.path)
        total = int(AGED_FULLNESS * space.f_bavail * space.f_frsize / settings.rate)
        lengths = [(total + title) // TITLES for title in range(TITLES)]
        # In order, the titles that get played would have the fast outer tracks to themselves.
        for title in dice.sample(range(TITLES), TITLES):
            store(pool.path, title)
    with filesystem.mounted() as pool:
        yield {"load": "fresh", **filesystem.play(pool, viewers=120)}

    shortest, began = min(settings.seconds, *lengths), time.monotonic()
    with filesystem.disks.untimed(), filesystem.mounted() as pool, ThreadPoolExecutor() as threads:
        for _ in range(round(settings.turnovers * TITLES / 2)):
            first, second = pair = dice.sample(range(TITLES), 2)
            together = lengths[first] + lengths[second]
            lengths[first] = dice.randint(shortest, together - shortest)
            lengths[second] = together - lengths[first]
            for title in pair:
                pool.title(title).unlink()
            list(threads.map(store, [pool.path] * 2, pair))
    ageing_s = round(time.monotonic() - began)
    with filesystem.mounted() as pool:
        played = filesystem.play(pool, viewers=120)
        yield {"load": "aged", "turnovers": settings.turnovers, "ageing_s": ageing_s, **played}
