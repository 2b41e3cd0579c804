"""Emulated hard disks, each behind a loop device."""

import json
import math
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .programs import RIG, await_mount, reap, run, unmount

# Bytes a second on the outermost and innermost tracks, as in rig/drive.rs.
TRACK_RATES = {"nas": (210e6, 110e6), "x15": (57.5e6, 41.9e6)}
WRITE_RATIOS = {"nas": 1.0, "x15": 0.69}


@dataclass
class Shelf:
    root: Path
    model: str
    # Of the last disk, which is a spare if there is one.
    size: int
    devices: list[str]
    # Those that hold the filesystem; the rest are spares.
    members: list[str]

    def order(self, text: str) -> None:
        (self.root / "disks/ctl").write_text(text)

    def stats(self) -> list[dict[str, float]]:
        rows: list[dict[str, float]] = json.loads((self.root / "disks/stats").read_text())
        return rows

    @contextmanager
    def untimed(self) -> Iterator[None]:
        self.order("slow all 0")
        try:
            yield
        finally:
            self.order("slow all 1")

    def sequential_write_rate(self, length: float) -> float:
        """Bytes a second over a disk's first, and fastest, `length` bytes."""
        outer, inner = TRACK_RATES[self.model]
        slope = (outer - inner) / self.size
        return WRITE_RATIOS[self.model] * length * slope / math.log(outer / (outer - slope * length))


def set_queue(device: str, **settings: object) -> None:
    for name, value in settings.items():
        Path("/sys/block", Path(device).name, "queue", name).write_text(str(value))


@contextmanager
def shelf(gib: int | Sequence[int], model: str, count: int = 3, spares: int = 0) -> Iterator[Shelf]:
    """`gib` is the size of all disks, or of each."""
    sizes = [gib] * (count + spares) if isinstance(gib, int) else gib
    with ExitStack() as undo:
        root = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="rig-")))
        (root / "disks").mkdir()
        flags = [f"--gib={','.join(map(str, sizes))}", f"--model={model}"]
        # In a session of its own, so that Ctrl-C leaves the disks up while the rest is unmounted.
        daemon = subprocess.Popen([RIG, "disks", root / "disks", *flags], start_new_session=True)
        undo.callback(reap, daemon)
        undo.callback(unmount, root / "disks")
        await_mount(root / "disks", daemon)
        devices = []
        for i in range(count + spares):
            device = run("losetup", "--find", "--show", "--direct-io=on", root / f"disks/disk{i}").strip()
            undo.callback(run, "losetup", "--detach", device)
            set_queue(device, rotational=1, scheduler="mq-deadline", read_ahead_kb=128)
            devices.append(device)
        yield Shelf(root, model, sizes[-1] << 30, devices, devices[:count])
