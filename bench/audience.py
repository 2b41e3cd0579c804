"""More viewers than two slow disks can carry, with real players' habits and a real film."""

import math
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from http.client import HTTPException
from pathlib import Path

from .film import FILM_S, Film, encode
from .habits import Player
from .nginx import nginx
from .programs import Json, run
from .settings import Audience, Settings
from .shelf import shelf
from .systems import Filesystem, copies
from .viewer import Over, Refused, Viewer

Habit = Callable[[Player], None]

HABITS: dict[str, Habit] = {
    "segments": Player.segments,
    "hops": Player.hops,
    "ranges": Player.ranges,
    "bursts": Player.bursts,
    "seeks": Player.seeks,
    "seeks-many": Player.seeks,
}
LOADS = tuple(HABITS)
HLS = ("segments", "hops")
DISKS, FULLNESS = 2, 0.7
# A viewer who was turned away tries again this much later, so that the pool stays under pressure.
RETRY_S = 3
# For work that follows a close, such as indexing.
AFTER_STORING_S = 5
TAR_READ_BYTES = 1 << 20


def title(number: int) -> str:
    return f"title-{number}"


def p95_ms(seconds: list[float]) -> int | None:
    return round(1000 * sorted(seconds)[len(seconds) * 95 // 100]) if seconds else None


@dataclass
class Show:
    audience: Audience
    seconds: int
    pool: Path
    port: int
    film: Film
    over: threading.Event = field(default_factory=threading.Event)

    def watch(self, number: int, habit: Habit) -> Viewer:
        """Viewers arrive over the first fifth of the run, and none is let in during the last."""
        viewer = Viewer(f"player/{number}", self.over)
        folder = self.pool / title(number % self.audience.watched_titles)
        player = Player(viewer, self.audience, folder, self.port, self.film.size)
        fifth = self.seconds / 5
        last_entry = time.monotonic() + self.seconds - fifth
        try:
            with suppress(Over):
                viewer.sleep(fifth * number / self.audience.viewers)
                while time.monotonic() < last_entry:
                    viewer.press_play()
                    with suppress(Refused):
                        habit(player)
                        break
                    viewer.sleep(RETRY_S)
        except (OSError, HTTPException) as error:
            print(f"{viewer.name}: {error!r}", file=sys.stderr)
            viewer.failed = True
        viewer.leave()
        return viewer

    def copy(self, number: int) -> int:
        """Archives a title that nobody watches, again and again. Returns the bytes."""
        folder, total = title(self.audience.watched_titles + number), 0
        while True:
            # Into a pipe, because tar reads nothing for an archive on /dev/null.
            with subprocess.Popen(["tar", "-cf", "-", folder], cwd=self.pool, stdout=subprocess.PIPE) as tar:
                assert tar.stdout
                while data := tar.stdout.read(TAR_READ_BYTES):
                    total += len(data)
                    if self.over.is_set():
                        tar.kill()
                        return total
            if self.over.wait(RETRY_S if tar.returncode else 0):
                return total

    def run(self, habit: Habit) -> Json:
        with ThreadPoolExecutor(self.audience.viewers + self.audience.copies) as threads:
            try:
                watching = [threads.submit(self.watch, i, habit) for i in range(self.audience.viewers)]
                copying = [threads.submit(self.copy, i) for i in range(self.audience.copies)]
                time.sleep(self.seconds)
            finally:
                self.over.set()
        viewers = [job.result() for job in watching]
        admitted = [viewer for viewer in viewers if viewer.admitted]
        return {
            "offered": len(viewers),
            "admitted": len(admitted),
            "clean": sum(viewer.clean for viewer in admitted),
            "stalled": sum(viewer.stalled for viewer in admitted),
            "refused_midway": sum(viewer.refused_midway for viewer in admitted),
            "errors": sum(viewer.failed for viewer in viewers),
            "startup_ms_p95": p95_ms([v.waits[0] if v.waits else self.seconds for v in admitted]),
            "jump_ms_p95": p95_ms([wait for viewer in admitted for wait in viewer.waits[1:]]),
            "copy_mb_s": round(sum(job.result() for job in copying) / self.seconds / 1e6, 1),
        }


def store(filesystem: Filesystem, files: list[Path], titles: int) -> None:
    with filesystem.disks.untimed(), filesystem.mounted() as pool:
        for number in range(titles):
            (pool.path / title(number)).mkdir()
            run("cp", *files, pool.path / title(number))
        time.sleep(AFTER_STORING_S)


def measure(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    usual = settings.audience
    many = replace(usual, viewers=2 * usual.viewers, mbit=usual.mbit / 2)
    libraries: dict[tuple[Audience, bool], list[str]] = {}
    for name in loads:
        libraries.setdefault((many if name == "seeks-many" else usual, name in HLS), []).append(name)
    for (audience, hls), names in libraries.items():
        film, titles = encode(audience.mbit, audience.segment), audience.watched_titles + audience.copies
        stored = copies(system) * titles * FILM_S * audience.mbit * 1e6 / 8
        with shelf(math.ceil(stored / FULLNESS / DISKS / 2**30), settings.model, DISKS) as disks:
            filesystem = Filesystem(system, disks, settings)
            filesystem.format()
            store(filesystem, film.files(hls=hls), titles)
            for name in names:
                with filesystem.mounted() as pool, nginx(pool.path, audience) as port:
                    show = Show(audience, settings.seconds, pool.path, port, film)
                    result = filesystem.observe(pool, partial(show.run, HABITS[name]))
                yield {"load": name, "variant": usual.variant(), **result}
