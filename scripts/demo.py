"""Plays real clips from a pool on modelled disks, with admission control and then without.

Usage: demo.py CMFS
"""

import itertools
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

# Disks of 1997 fill up with a dozen players, which any machine can run.
MODEL, DISKS, DISK_SIZE = "quantum-viking", 3, "640M"
SCRATCH_BYTES = 2 << 30
TITLES, CLIP_SECONDS, MBITS, FPS = 24, 30, 16, 25
SCENES = {"mp4": "testsrc2", "mkv": "smptehdbars", "ts": "rgbtestsrc"}
# A frame that is later than a player's buffer is a gap in the picture.
BUFFER_SECONDS = 1.0
ARRIVAL_SECONDS = 0.4
PATIENCE_SECONDS = 60
FFMPEG = ["ffmpeg", "-nostdin", "-v", "error"]
LIST_FRAMES = ["-map", "0:v", "-c", "copy", "-flush_packets", "1", "-f", "framecrc", "-"]


class DemoError(Exception):
    pass


def run(*words: object) -> str:
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, check=False)
    if done.returncode:
        raise DemoError(f"{' '.join(map(str, words))}: {done.stderr.strip()}")
    return done.stdout


def step(text: str) -> None:
    print(f"\n== {text}")


def indent(text: str) -> None:
    print("\n".join(f"   {line}".rstrip() for line in text.splitlines()))


class Player:
    """An ffmpeg that reads a title in real time and reports each frame's checksum."""

    def __init__(self, title: Path) -> None:
        self.title = title
        self.frames: list[str] = []
        self.gaps, self.frozen = 0, 0.0
        self.answered = threading.Event()
        command = [*FFMPEG, "-re", "-i", str(title), *LIST_FRAMES]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.watcher = threading.Thread(target=self._watch, daemon=True)
        self.watcher.start()

    def _watch(self) -> None:
        assert self.process.stdout
        origin = None
        for frame in (line for line in self.process.stdout if not line.startswith("#")):
            now = time.monotonic()
            origin = origin or now
            late = now - (origin + len(self.frames) / FPS + BUFFER_SECONDS + self.frozen)
            if late > 0:
                self.gaps += 1
                self.frozen += late + BUFFER_SECONDS / 2
            self.frames.append(frame.strip())
            self.answered.set()
        self.answered.set()

    def refusal(self) -> str | None:
        """Waits for the first frame, or for what ffmpeg said instead."""
        if not self.answered.wait(PATIENCE_SECONDS):
            raise DemoError(f"{self.title.name} did not start")
        if self.frames:
            return None
        assert self.process.stderr
        said: str = self.process.stderr.read().strip()
        if "temporarily unavailable" not in said:
            raise DemoError(f"ffmpeg failed: {said}")
        return said.rsplit(": ", 1)[-1]

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        self.watcher.join()


class Demo:
    def __init__(self, cmfs: Path, scratch: Path) -> None:
        self.cmfs, self.scratch, self.pool = cmfs, scratch, scratch / "pool"
        self.disks = [scratch / f"disk{number}.img" for number in range(DISKS)]
        self.titles = [
            self.pool / f"film-{n + 1:02}.{kind}" for n, kind in zip(range(TITLES), itertools.cycle(SCENES))
        ]
        self.frames: dict[str, list[str]] = {}

    @contextmanager
    def mounted(self, options: str) -> Iterator[ExitStack]:
        """Whatever is pushed on the stack is undone before the pool is unmounted."""
        log = self.scratch / "log"
        command = [self.cmfs, "mount", "--foreground", "-o", options, *self.disks, self.pool]
        with ExitStack() as undo, log.open("w") as sink:
            daemon = subprocess.Popen([str(word) for word in command], stderr=sink, start_new_session=True)
            undo.callback(self._unmount, daemon)
            deadline = time.monotonic() + PATIENCE_SECONDS
            while "mounted on" not in log.read_text():
                if daemon.poll() is not None or time.monotonic() > deadline:
                    raise DemoError(f"cannot mount: {log.read_text().strip()}")
                time.sleep(0.05)
            yield undo

    def _unmount(self, daemon: subprocess.Popen[bytes]) -> None:
        daemon.terminate()
        try:
            daemon.wait(PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            daemon.kill()
            daemon.wait()
        subprocess.run(["fusermount3", "-uzq", self.pool], capture_output=True, check=False)

    def prepare(self) -> None:
        step(f"Formatting {DISKS} image files that will run like Quantum Viking hard disks (10 MB/s each)")
        self.pool.mkdir()
        flags = ["--label", "demo", "--copies", "1", "--emulate", MODEL, "--size", DISK_SIZE]
        indent(run(self.cmfs, "mkfs", *flags, *self.disks))

        step(f"Encoding {CLIP_SECONDS} s clips at {MBITS} Mbit/s, and storing {TITLES} titles")
        rate = [word for flag in ("-b:v", "-minrate", "-maxrate", "-bufsize") for word in (flag, f"{MBITS}M")]
        for kind, scene in SCENES.items():
            source = (
                f"{scene}=size=640x360:rate={FPS}:duration={CLIP_SECONDS},format=yuv420p,noise=alls=12:allf=t"
            )
            clip = self.scratch / f"clip.{kind}"
            run(*FFMPEG, "-f", "lavfi", "-i", source, "-c:v", "mpeg2video", *rate, clip)
            listing = run(*FFMPEG, "-i", clip, *LIST_FRAMES).splitlines()
            self.frames[clip.suffix] = [line.strip() for line in listing if not line.startswith("#")]
        # The timing is off while the titles are stored, to spare you the wait.
        with self.mounted("cache=256M"):
            for title in self.titles:
                run("cp", self.scratch / f"clip{title.suffix}", title)

    def is_perfect(self, player: Player) -> bool:
        return not player.gaps and player.frames == self.frames[player.title.suffix]

    def with_admission(self) -> list[Player]:
        step("Adding ffmpeg players until one is refused")
        players: list[Player] = []
        with self.mounted(f"emulate={MODEL},cache=256M") as undo:
            for number, title in enumerate(self.titles, 1):
                player = Player(title)
                undo.callback(player.stop)
                if refusal := player.refusal():
                    print(f"   player {number:2}  {title.name:12} REFUSED: {refusal}")
                    break
                load = json.loads(run(self.cmfs, "status", "--json", self.pool))["load"]
                print(f"   player {number:2}  {title.name:12} playing; {load:4.0%} of the pool is reserved")
                players.append(player)
                time.sleep(ARRIVAL_SECONDS)
            else:
                raise DemoError("no player was refused")
            step("cmfs status says why")
            indent(run(self.cmfs, "status", self.pool))
            step(f"Playing to the end. To watch: {self.cmfs} top {self.pool}")
            deadline = time.monotonic() + CLIP_SECONDS + PATIENCE_SECONDS
            for player in players:
                player.watcher.join(max(0, deadline - time.monotonic()))
        self.tell(players)
        return players

    def without_admission(self) -> list[Player]:
        step(f"For contrast, -o admission=none lets all {TITLES} players in, for {CLIP_SECONDS} s")
        players: list[Player] = []
        with self.mounted(f"emulate={MODEL},cache=256M,admission=none") as undo:
            end = time.monotonic() + CLIP_SECONDS
            for title in self.titles:
                players.append(Player(title))
                undo.callback(players[-1].stop)
                time.sleep(ARRIVAL_SECONDS / 2)
            time.sleep(max(0, end - time.monotonic()))
            # All at once, or the last to go would have the disks to themselves.
            for player in players:
                player.process.kill()
        self.tell(players)
        return players

    def tell(self, players: list[Player]) -> None:
        for number, player in enumerate(players, 1):
            if player.gaps:
                outcome = f"{player.gaps} gaps, frozen for {player.frozen:.1f} s"
            elif self.is_perfect(player):
                outcome = "no gap, every frame as encoded"
            else:
                outcome = "no gap so far" if player.frames else "never started"
            print(f"   player {number:2}  {len(player.frames):4} frames  {outcome}")


def interrupt(*_: object) -> None:
    """Only the first signal counts, so that a second Ctrl-C cannot cut the cleaning up short."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def main(cmfs: Path) -> int:
    if not Path("/dev/fuse").exists():
        raise DemoError("/dev/fuse is missing; run `sudo modprobe fuse`, or give the container that device")
    if shutil.disk_usage(tempfile.gettempdir()).free < SCRATCH_BYTES:
        raise DemoError(f"{tempfile.gettempdir()} has under 2 GiB free; set TMPDIR to a directory that has")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, interrupt)
    with tempfile.TemporaryDirectory(prefix="cmfs-demo-") as scratch:
        demo = Demo(cmfs, Path(scratch))
        demo.prepare()
        admitted, crowd = demo.with_admission(), demo.without_admission()
    perfect = sum(map(demo.is_perfect, admitted))
    starved = sum(player.gaps > 0 or not player.frames for player in crowd)
    step("Result")
    print(f"   with admission:  {len(admitted)} let in, 1 refused; {perfect} played without a gap")
    print(f"   admission=none:  {len(crowd)} let in; {starved} of them starved")
    return 0 if admitted and perfect == len(admitted) else 1


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        sys.exit(main(Path(sys.argv[1]).resolve()))
    except (DemoError, OSError) as error:
        sys.exit(f"demo: {error}")
    except KeyboardInterrupt:
        print("\nInterrupted; everything is cleaned up.")
        sys.exit(130)
