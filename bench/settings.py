"""What the command line may change about a run."""

import math
from dataclasses import asdict, dataclass

FULL_TITLE_SECONDS = 60
FULL_DISK_GIB = 16


@dataclass(frozen=True)
class Audience:
    viewers: int = 50
    # How many titles the viewers share; 0 gives each their own.
    titles: int = 0
    copies: int = 0
    mbit: float = 20
    segment: int = 4
    low: float = 6
    gap: float = 12
    plain_nginx: bool = False

    @property
    def watched_titles(self) -> int:
        return self.titles or self.viewers

    def variant(self) -> str:
        """What differs from the defaults."""
        usual = asdict(Audience())
        return " ".join(f"{name}={value:g}" for name, value in asdict(self).items() if value != usual[name])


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
    audience: Audience

    @property
    def ramp(self) -> float:
        return self.seconds / 3

    def disk_gib(self, copies: int = 1) -> int:
        """Disks grow and shrink with the library, so that it covers the same tracks."""
        scale = self.title_seconds / FULL_TITLE_SECONDS * self.rate / 5e6
        return math.ceil(FULL_DISK_GIB * scale * copies)
