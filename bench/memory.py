"""Speed where no disk is waited for: cached reads and metadata."""

from collections.abc import Iterator
from statistics import median

from .programs import Json, rig, timed
from .settings import Settings
from .shelf import shelf
from .systems import Filesystem

READ_SIZES = {"read-1m": 1 << 20, "read-4k": 4096}
LOADS = (*READ_SIZES, "create", "list")
SMALL_FILE_BYTES = 4096
LISTINGS = 3
ROUNDS = 5


def first_pass(filesystem: Filesystem, size: int) -> float:
    """MB/s. The mount is fresh, so that the timed handle is opened on a cold title, as a viewer's is."""
    settings = filesystem.settings
    with filesystem.mounted() as pool:
        title = pool.title(0)
        # tmpfs loses it at every unmount.
        if not title.exists():
            rig("fill", pool.path, titles=1, rate=settings.rate, seconds=settings.title_seconds)
        return float(rig("first-pass", title, size=size, seconds=settings.seconds / 15))


def measure(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    files = max(100, settings.files // 50)
    with shelf(settings.disk_gib(), settings.model) as disks:
        filesystem = Filesystem(system, disks, settings)
        filesystem.format(many_files=True)
        filesystem.fill(1)
        for name in (name for name in loads if name in READ_SIZES):
            speed = median(first_pass(filesystem, READ_SIZES[name]) for _ in range(ROUNDS))
            yield {"load": name, "speed": speed, "unit": "MB/s"}
        with filesystem.mounted() as pool:
            if "create" in loads or "list" in loads:
                taken = float(rig("create", pool.path / "small", files=files, size=SMALL_FILE_BYTES))
                yield {"load": "create", "speed": round(files / taken), "unit": "files/s"}
            if "list" in loads:
                taken = min(timed("ls", "-lR", pool.path / "small") for _ in range(LISTINGS))
                yield {"load": "list", "speed": round(files / taken), "unit": "files/s"}
