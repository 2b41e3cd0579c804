"""Real titles with posters, a folder for each, and the scan that a media server makes of them."""

import hashlib
import shutil
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .film import KEPT, ffmpeg
from .programs import BenchError, run

FOLDERS = 24
TITLE_S, MBIT = 60, 8
TITLES, POSTER = ("title.mp4", "title.mkv", "title.wav"), "poster.jpg"
DIRECTORY = "collection"
# Where a title lies changes none of these.
PROBED = "format=format_name,duration,size:stream=codec_name,width,height,channels"


def encode() -> Path:
    """Makes a title of each kind and a poster only once, and keeps them for later runs."""
    folder = KEPT / f"collection-{MBIT}-{TITLE_S}"
    if not folder.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=KEPT) as scratch:
            scene, draft = Path(scratch, "scene.mp4"), Path(scratch, "draft")
            draft.mkdir()
            mp4, mkv, wav = (draft / name for name in TITLES)
            # Without noise the encoder would not need the whole rate.
            picture = "testsrc2=s=640x360,noise=alls=30:allf=t"
            rate = f"-b:v {MBIT}M -maxrate {MBIT}M -bufsize {MBIT}M"
            ffmpeg("-f lavfi -i sine -f lavfi", picture, f"-t 6 -preset ultrafast -g 25 {rate}", scene)
            # With no +faststart, the index follows the media.
            ffmpeg("-stream_loop -1", scene, f"-t {TITLE_S} -c copy", mp4)
            ffmpeg("", mp4, "-c copy", mkv)
            ffmpeg("-f lavfi", "anoisesrc=r=48000", f"-t {TITLE_S} -ac 6 -c:a pcm_s24le", wav)
            ffmpeg("", scene, "-frames:v 1 -s 1000x1500 -q:v 8", draft / POSTER)
            draft.rename(folder)
    return folder


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def examine(path: Path) -> str:
    """What a scan learns: all of a poster, and what ffprobe says of a title."""
    if path.name == POSTER:
        return digest(path)
    return run("ffprobe", "-v", "error", "-show_entries", PROBED, "-of", "json", path)


@dataclass(frozen=True)
class Collection:
    originals: Path
    # What `examine` gives for each original, by its name.
    expected: dict[str, str]

    @staticmethod
    def make() -> "Collection":
        originals = encode()
        return Collection(originals, {path.name: examine(path) for path in originals.iterdir()})

    @staticmethod
    def files(pool: Path) -> list[Path]:
        return [
            pool / DIRECTORY / f"folder-{i:02}" / name
            for i in range(FOLDERS)
            for name in (TITLES[i % len(TITLES)], POSTER)
        ]

    @property
    def size(self) -> int:
        return sum((self.originals / path.name).stat().st_size for path in self.files(Path()))

    def store(self, pool: Path) -> None:
        for path in self.files(pool):
            path.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self.originals / path.name, path)

    def scan(self, pool: Path) -> int:
        """Lists the folders and examines one file after another. Returns how many were missing or wrong."""
        right = 0
        for path in sorted((pool / DIRECTORY).glob("*/*")):
            with suppress(BenchError, OSError):
                right += examine(path) == self.expected[path.name]
        return len(self.files(pool)) - right

    def damaged(self, pool: Path) -> int:
        """How many files differ from their originals in any byte, or cannot be read."""
        right, digests = 0, {path.name: digest(path) for path in self.originals.iterdir()}
        for path in self.files(pool):
            with suppress(OSError):
                right += digest(path) == digests[path.name]
        return len(self.files(pool)) - right
