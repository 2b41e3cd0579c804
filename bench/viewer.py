"""A player's buffer as it drains in real time, and the faults that its viewer sees."""

import threading
import time

# Playback begins, or resumes after a stall, with this many seconds in hand.
PREROLL_S = 1


class Refused(Exception):
    """The pool has no room for a new viewer."""


class Over(Exception):
    """The film or the run has ended."""


class Viewer:
    def __init__(self, name: str, over: threading.Event) -> None:
        self.name = name
        self.admitted = False
        self.stalled = False
        self.refused_midway = False
        self.failed = False
        # Seconds until playback began: at the start, then after each jump.
        self.waits: list[float] = []
        self._over = over
        self.press_play()

    def press_play(self) -> None:
        """Starts from an empty buffer, as a jump also does."""
        self._pressed_at = time.monotonic()
        self._preroll = 0.0
        # When the buffer runs out unless more arrives; None until playback begins.
        self._empty_at: float | None = None

    @property
    def clean(self) -> bool:
        return bool(self.waits) and not (self.stalled or self.refused_midway or self.failed)

    @property
    def seconds_ahead(self) -> float:
        return self._preroll if self._empty_at is None else self._empty_at - time.monotonic()

    def deliver(self, seconds: float) -> None:
        """Adds that much film to the buffer."""
        self.admitted = True
        if self._empty_at is None:
            self._preroll += seconds
            if self._preroll >= PREROLL_S:
                self.waits.append(time.monotonic() - self._pressed_at)
                self._empty_at = time.monotonic() + self._preroll
        elif self.seconds_ahead < 0:
            self.stalled = True
            self._empty_at = time.monotonic() + PREROLL_S + seconds
        else:
            self._empty_at += seconds
        if self._over.is_set():
            raise Over

    def sleep(self, seconds: float) -> None:
        if self._over.wait(max(0, seconds)):
            raise Over

    def drain_to(self, seconds: float) -> None:
        self.sleep(self.seconds_ahead - seconds)

    def leave(self) -> None:
        """Counts a stall, or a wait after a jump, that was still going on."""
        if self._empty_at is not None:
            self.stalled |= self.seconds_ahead < 0
        elif self.waits:
            self.waits.append(time.monotonic() - self._pressed_at)
