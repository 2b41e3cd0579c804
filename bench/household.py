"""A few people's loads on a pool whose disks sleep. Their lengths follow from the spin-up."""

import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from .collection import Collection
from .idle import idle_mount
from .programs import Json, rig, run, status
from .shelf import SPIN_UP_S
from .space import stored
from .systems import UNDECLARED, Filesystem, Mount, discard_recordings

TITLES, TITLE_S = 10, 60
# About how much of each title cmfs keeps on flash.
OPENING_S = 21
# Long enough to leave an opening behind and to need the disk.
PLAY_S = OPENING_S + SPIN_UP_S + 6
# With a shorter timer, a disk that wakes as a title starts would stop again before the opening ends.
DOZE_S = 20
# The pause outlasts the timer, and the 30 s for which cmfs keeps a paused viewer's reservation.
PAUSE_AT_S, PAUSE_S = 5, 35
RECORDERS, RECORD_S = 4, 20
EVENING_S, EVENING_VIEWERS, ARRIVAL_GAP_S, SCAN_AT_S = 80, 3, 10, 15
# By then the disks turn, the viewers are within their openings, and the recordings are on flash.
FLASH_DIES_AT_S, FLASH_VIEWERS = SPIN_UP_S + 4, 4
# A read that a probe sets off may reach its disk after the probe has ended.
AFTERMATH_S = 3


@dataclass(frozen=True)
class Household:
    filesystem: Filesystem
    collection: Collection

    def observe(self, pool: Mount, work: Callable[[], Json]) -> Json:
        """The result of `work`, plus how many hard disks woke and for how long they turned."""
        disks = self.filesystem.disks

        def watched() -> Json:
            before, began = disks.hard_disk_stats(), time.monotonic()
            result = work()
            pairs, elapsed = list(zip(before, disks.hard_disk_stats(), strict=True)), time.monotonic() - began
            return result | {
                "disks_woken": sum(b["spin_ups"] > a["spin_ups"] for a, b in pairs),
                "spin_ups": sum(b["spin_ups"] - a["spin_ups"] for a, b in pairs),
                "awake_s": round(sum(elapsed - b["asleep_seconds"] + a["asleep_seconds"] for a, b in pairs)),
            }

        return self.filesystem.observe(pool, watched)

    def play(self, pool: Mount, **flags: object) -> Json:
        """`rig play`. Unless `flags` say otherwise, everyone comes at once."""
        usual = {
            "ramp": 0,
            "record_rate": self.filesystem.settings.rate,
            "record_dir": pool.path / UNDECLARED,
        }
        played: Json = json.loads(rig("play", pool.path, **(usual | flags)))
        return played

    def viewer(self) -> Json:
        with idle_mount(self.filesystem) as pool:
            self.filesystem.disks.order("sleep all")
            return self.observe(pool, lambda: self.play(pool, viewers=1, seconds=PLAY_S))

    def resume(self) -> Json:
        disks, resume_at = self.filesystem.disks, PAUSE_AT_S + PAUSE_S

        def work() -> Json:
            with ThreadPoolExecutor() as threads:
                load = {"viewers": 1, "pause_at": PAUSE_AT_S, "pause": PAUSE_S, "seconds": resume_at + PLAY_S}
                playing = threads.submit(self.play, pool, **load)
                time.sleep(resume_at - 1)
                awake = sum(not disk["asleep"] for disk in disks.hard_disk_stats())
                return playing.result() | {"awake_before_resume": awake}

        with idle_mount(self.filesystem) as pool, disks.dozing(DOZE_S):
            return self.observe(pool, work)

    def probe(self) -> Json:
        """Only a pool with flash has its disks asleep. Any other gives the time to beat, with them awake."""
        disks = self.filesystem.disks

        def work() -> Json:
            began = time.monotonic()
            wrong = self.collection.scan(pool.path)
            taken = round(time.monotonic() - began, 2)
            time.sleep(AFTERMATH_S)
            return {"scan_s": taken, "wrong_files": wrong, "began_asleep": bool(disks.flash)}

        with idle_mount(self.filesystem) as pool:
            # Loading ffprobe itself is no part of the time.
            run("ffprobe", "-version")
            if disks.flash:
                disks.order("sleep all")
            return self.observe(pool, work)

    def recorders(self) -> Json:
        with idle_mount(self.filesystem) as pool:
            self.filesystem.disks.order("sleep all")
            result = self.observe(
                pool, lambda: self.play(pool, viewers=0, recorders=RECORDERS, seconds=RECORD_S)
            )
            self.filesystem.disks.wake()
            discard_recordings(pool)
        return result

    def evening(self) -> Json:
        disks = self.filesystem.disks

        def work() -> Json:
            end = time.monotonic() + EVENING_S
            with ThreadPoolExecutor() as threads:
                load = {"viewers": EVENING_VIEWERS, "ramp": EVENING_VIEWERS * ARRIVAL_GAP_S, "watch": PLAY_S}
                playing = threads.submit(self.play, pool, seconds=EVENING_S, **load)
                time.sleep(SCAN_AT_S)
                result = {"wrong_files": self.collection.scan(pool.path)} | playing.result()
            # A disk that still turns at the end is counted until it stops, for one more timer at most.
            time.sleep(max(0, end - time.monotonic()))
            limit = time.monotonic() + DOZE_S
            while time.monotonic() < limit and not all(disk["asleep"] for disk in disks.hard_disk_stats()):
                time.sleep(0.2)
            return result

        with idle_mount(self.filesystem) as pool, disks.dozing(DOZE_S):
            disks.order("sleep all")
            return self.observe(pool, work)

    def flash_dies(self) -> Json:
        """The pool has no flash afterwards."""
        filesystem, disks = self.filesystem, self.filesystem.disks

        def work() -> Json:
            with ThreadPoolExecutor() as threads:
                playing = threads.submit(
                    self.play, pool, viewers=FLASH_VIEWERS, recorders=RECORDERS, seconds=PLAY_S
                )
                time.sleep(FLASH_DIES_AT_S)
                undrained = status(pool.path)["flash"]["undrained"]
                disks.order(f"fail {len(disks.devices)}")
                return playing.result() | {"undrained_mib": undrained >> 20}

        with idle_mount(filesystem) as pool:
            titles = stored(pool)
            disks.order("sleep all")
            result = self.observe(pool, work)
        # A new mount has nothing in its cache, so the hard disks answer for every byte.
        disks.flash.clear()
        with disks.untimed(), filesystem.mounted() as pool:
            recordings = pool.path / UNDECLARED
            intact = sum(json.loads(rig("check", folder))["intact"] for folder in (pool.path, recordings))
            kept = stored(pool) + sum(path.stat().st_size for path in recordings.iterdir())
            return result | {
                "damaged_files": TITLES + RECORDERS - intact + self.collection.damaged(pool.path),
                "lost_bytes": max(0, titles + result["recorders"]["bytes"] - kept),
            }
