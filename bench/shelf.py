"""Emulated hard disks and flash, each behind a loop device."""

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
# As in rig/motor.rs.
SPIN_UP_S = 8


@dataclass
class Shelf:
    root: Path
    model: str
    # Of the last hard disk, which is a spare if there is one.
    size: int
    # The hard disks. A flash device has the index after them.
    devices: list[str]
    # Those that hold the filesystem; the rest are spares.
    members: list[str]
    flash: list[str]

    def order(self, text: str) -> None:
        (self.root / "disks/ctl").write_text(text)

    def stats(self) -> list[dict[str, float]]:
        rows: list[dict[str, float]] = json.loads((self.root / "disks/stats").read_text())
        return rows

    def hard_disk_stats(self) -> list[dict[str, float]]:
        return self.stats()[: len(self.devices)]

    @contextmanager
    def dozing(self, seconds: float) -> Iterator[None]:
        """Each hard disk stops by itself after that long without a command."""
        self.order(f"doze all {seconds}")
        try:
            yield
        finally:
            self.order("doze all 0")

    def wake(self) -> None:
        """Starts every hard disk, with no wait for the platters."""
        with self.untimed():
            for disk in range(len(self.devices)):
                with (self.root / f"disks/disk{disk}").open("rb", buffering=0) as image:
                    image.read(1)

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
def shelf(
    gib: int | Sequence[int], model: str, count: int = 3, spares: int = 0, flash_gib: int = 0
) -> Iterator[Shelf]:
    """`gib` is the size of all hard disks, or of each. `flash_gib` adds a solid-state disk."""
    sizes = [gib] * (count + spares) if isinstance(gib, int) else gib
    kinds = [(size, model) for size in sizes] + ([(flash_gib, "ssd")] if flash_gib else [])
    with ExitStack() as undo:
        root = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="rig-")))
        (root / "disks").mkdir()
        flags = [flag for size, kind in kinds for flag in (f"--gib={size}", f"--model={kind}")]
        # In a session of its own, so that Ctrl-C leaves the disks up while the rest is unmounted.
        daemon = subprocess.Popen([RIG, "disks", root / "disks", *flags], start_new_session=True)
        undo.callback(reap, daemon)
        undo.callback(unmount, root / "disks")
        await_mount(root / "disks", daemon)
        devices = []
        for i, (_, kind) in enumerate(kinds):
            device = run("losetup", "--find", "--show", "--direct-io=on", root / f"disks/disk{i}").strip()
            undo.callback(run, "losetup", "--detach", device)
            set_queue(device, rotational=int(kind != "ssd"), scheduler="mq-deadline", read_ahead_kb=128)
            devices.append(device)
        hard, flash = devices[: len(sizes)], devices[len(sizes) :]
        yield Shelf(root, model, sizes[-1] << 30, hard, hard[:count], flash)
