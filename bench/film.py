"""A real H.264 film, as one MP4 file and as HLS segments."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from .programs import run

FILM_S = 180
MP4, PLAYLIST = "film.mp4", "index.m3u8"
KEPT = Path("target/bench")


@dataclass(frozen=True)
class Film:
    folder: Path

    def files(self, *, hls: bool) -> list[Path]:
        return sorted((self.folder / "hls").iterdir()) if hls else [self.folder / MP4]

    @property
    def size(self) -> int:
        return (self.folder / MP4).stat().st_size


def ffmpeg(before_input: str, source: object, options: str, output: Path) -> None:
    run("ffmpeg", "-nostdin", *before_input.split(), "-i", source, *options.split(), output)


def encode(mbit: float, segment_s: int) -> Film:
    """Encodes each film only once, and keeps it for later runs."""
    folder = KEPT / f"film-{mbit:g}-{segment_s}"
    if not folder.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=KEPT) as scratch:
            scene, draft = Path(scratch, "scene.mp4"), Path(scratch, "film")
            (draft / "hls").mkdir(parents=True)
            # Without noise the encoder would not need the whole rate.
            picture = "testsrc2=s=640x360,noise=alls=30:allf=t"
            rate = f"-b:v {mbit}M -maxrate {mbit}M -bufsize {mbit}M"
            ffmpeg("-f lavfi", picture, f"-t 12 -preset ultrafast -g 25 {rate}", scene)
            ffmpeg("-stream_loop -1", scene, f"-t {FILM_S} -c copy -movflags +faststart", draft / MP4)
            cutting = f"-c copy -hls_time {segment_s} -hls_playlist_type vod"
            ffmpeg("", draft / MP4, cutting, draft / "hls" / PLAYLIST)
            draft.rename(folder)
    return Film(folder)
