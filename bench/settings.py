"""What the command line may change about a run."""

import math
from dataclasses import dataclass

FULL_TITLE_SECONDS = 60
FULL_DISK_GIB = 16


@dataclass(frozen=True)
class Settings:
    seconds: int
    title_seconds: int
    rate: int
    model: str
    mkfs_options: list[str]
    mount_options: str
    files: int
    turnovers: float

    @property
    def ramp(self) -> float:
        return self.seconds / 3

    def disk_gib(self, copies: int = 1) -> int:
        """Disks grow and shrink with the library, so that it covers the same tracks."""
        scale = self.title_seconds / FULL_TITLE_SECONDS * self.rate / 5e6
        return math.ceil(FULL_DISK_GIB * scale * copies)
