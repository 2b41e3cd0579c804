"""How real players read a film, through nginx or straight from the pool."""

import random
import socket
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from http.client import HTTPConnection, HTTPResponse
from io import FileIO
from itertools import pairwise
from pathlib import Path

from .film import FILM_S, MP4, PLAYLIST
from .nginx import HOST
from .settings import Audience
from .viewer import Over, Refused, Viewer

READ_BYTES = 256 << 10
HTTP_PATIENCE_S = 150
MIDWAY_RETRY_S = 1
# An HLS player asks for the next segment when it is down to this many.
SEGMENTS_KEPT = 2
HOP_CHANCE = 1 / 6
# `bursts` rests this many times as long as `ranges`.
BURST_GAPS = 3
SEEK_LOW_S, SEEK_HIGH_S = 1.8, 2
SEEK_EVERY_S = (5, 15)
# Jumps land in this first part of the film, so that nobody reaches its end.
SEEKABLE = 0.8


def reads(source: FileIO | HTTPResponse) -> Iterator[int]:
    """The size of each read, up to the end of `source`."""
    while data := source.read(READ_BYTES):
        yield len(data)
    # http.client takes a dropped connection for the end of the body.
    if isinstance(source, HTTPResponse) and source.length:
        raise OSError(f"the response ended {source.length} bytes early")


def parse_playlist(text: str) -> list[tuple[str, float]]:
    """Each segment's name and seconds, from a playlist as ffmpeg writes it."""
    tagged = (pair for pair in pairwise(text.splitlines()) if pair[0].startswith("#EXTINF:"))
    return [(name, float(tag.removeprefix("#EXTINF:").rstrip(","))) for tag, name in tagged]


@dataclass
class Player:
    """Each public method is a habit. It raises Refused only for a viewer who has not begun."""

    viewer: Viewer
    audience: Audience
    title: Path
    port: int
    film_size: int

    def segments(self, hop_chance: float = 0) -> None:
        """HLS: a playlist, then one request for each segment."""
        with self._request(PLAYLIST) as body:
            playlist = parse_playlist(body.read().decode())
        dice, queue = random.Random(self.viewer.name), playlist.copy()
        while queue:
            name, seconds = queue.pop(0)
            with self._request(name) as body:
                sum(reads(body))
            self.viewer.deliver(seconds)
            if dice.random() < hop_chance:
                queue = playlist[dice.randrange(len(playlist) // 2) :]
                self.viewer.press_play()
            self.viewer.drain_to(SEGMENTS_KEPT * self.audience.segment)

    def hops(self) -> None:
        self.segments(HOP_CHANCE)

    def ranges(self) -> None:
        """A browser, which drops its connection whenever its buffer is full."""
        offset = 0
        while offset < self.film_size:
            with self._request(MP4, Range=f"bytes={offset}-") as body:
                offset += self._top_up(body, self.audience.low + self.audience.gap)
            self.viewer.drain_to(self.audience.low)

    def bursts(self) -> None:
        """A throttled transcoder, which rests with the file open."""
        with self._open() as file:
            while True:
                self._top_up(file, self.audience.low + BURST_GAPS * self.audience.gap)
                self.viewer.drain_to(self.audience.low)

    def seeks(self) -> None:
        """A player with a small buffer, whose viewer keeps jumping."""
        dice = random.Random(self.viewer.name)
        jump_at = time.monotonic() + dice.uniform(*SEEK_EVERY_S)
        with self._open() as file:
            while True:
                self._top_up(file, SEEK_HIGH_S)
                self.viewer.drain_to(SEEK_LOW_S)
                if time.monotonic() >= jump_at:
                    file.seek(dice.randrange(int(SEEKABLE * self.film_size)))
                    self.viewer.press_play()
                    jump_at = time.monotonic() + dice.uniform(*SEEK_EVERY_S)

    def _top_up(self, source: FileIO | HTTPResponse, seconds: float) -> int:
        """Reads flat out until the viewer is that far ahead. Returns the bytes."""
        total = 0
        for size in reads(source):
            total += size
            self.viewer.deliver(FILM_S * size / self.film_size)
            if self.viewer.seconds_ahead >= seconds:
                return total
        raise Over

    def _open(self) -> FileIO:
        try:
            return FileIO(self.title / MP4)
        except BlockingIOError:
            raise Refused from None

    @contextmanager
    def _request(self, name: str, **headers: str) -> Iterator[HTTPResponse]:
        """A refusal in mid-film is held against the system, and the request is then made again."""
        headers["User-Agent"] = self.viewer.name
        while True:
            with closing(HTTPConnection(HOST, self.port, timeout=HTTP_PATIENCE_S)) as connection:
                connection.connect()
                # Loopback's own buffers would take seconds of film that the player never asked for.
                connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, READ_BYTES)
                connection.request("GET", f"/{self.title.name}/{name}", headers=headers)
                with connection.getresponse() as answer:
                    if answer.status in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
                        yield answer
                        return
            if answer.status != HTTPStatus.SERVICE_UNAVAILABLE:
                raise OSError(f"nginx answered {answer.status} for {name}")
            if not self.viewer.admitted:
                raise Refused
            self.viewer.refused_midway = True
            self.viewer.sleep(MIDWAY_RETRY_S)
