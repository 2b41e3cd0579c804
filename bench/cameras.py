"""Cameras with no declared rate that arrive at a pool which viewers have filled."""

from .programs import Json
from .systems import Filesystem, Mount, discard_recordings

LOADS = ("cameras-return", "cameras-new")
CAMERAS, CAMERA_RATE = 24, 1_500_000
VIEWERS = 120


def measure(filesystem: Filesystem, name: str) -> Json:
    def play(pool: Mount, **load: object) -> Json:
        cameras = {"recorders": CAMERAS, "record_rate": CAMERA_RATE, "folders": True}
        return filesystem.play(pool, record_dir=filesystem.recordings(pool), **cameras, **load)

    if name == "cameras-return":
        with filesystem.mounted() as pool:
            play(pool, viewers=0)
    with filesystem.mounted() as pool:
        # A little after the last viewer.
        arrival = 1.2 * filesystem.settings.ramp
        result = play(pool, viewers=VIEWERS, recorders_at=arrival, first_recording=CAMERAS)
        discard_recordings(pool)
    return result
