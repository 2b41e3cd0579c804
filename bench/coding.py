"""The parity code's speed on one core, beside Intel's ISA-L with the same factors."""

import ctypes
import json
import random
import time
from collections.abc import Callable, Iterator
from itertools import cycle
from statistics import median

from .programs import CODE, Json, run
from .settings import Settings

LOADS = tuple(f"{work}-{parity}" for work in ("encode", "decode") for parity in (1, 2, 3))
DATA_RUNS, STRETCH, GROUPS = 8, 512 << 10, 64
ROUNDS = 3
ISAL_TABLE_BYTES = 32


class Isal:
    """Calls through ctypes, which adds about a microsecond to each."""

    def __init__(self, factors: list[list[int]]) -> None:
        self.library = ctypes.CDLL("libisal.so.2")
        self.tables = ctypes.create_string_buffer(ISAL_TABLE_BYTES * DATA_RUNS * len(factors))
        self.library.ec_init_tables(DATA_RUNS, len(factors), b"".join(map(bytes, factors)), self.tables)
        contents = random.randbytes(STRETCH)
        self.groups = [
            [ctypes.create_string_buffer(contents, STRETCH) for _ in range(DATA_RUNS)] for _ in range(GROUPS)
        ]
        self.sums = [ctypes.create_string_buffer(STRETCH) for _ in factors]

    def run_by_run(self, group: int) -> None:
        for total in self.sums:
            ctypes.memset(total, 0, STRETCH)
        for number, source in enumerate(self.groups[group]):
            for row, total in enumerate(self.sums):
                tables = ctypes.byref(self.tables, ISAL_TABLE_BYTES * DATA_RUNS * row)
                self.library.gf_vect_mad(STRETCH, DATA_RUNS, number, tables, source, total)

    def all_at_once(self, group: int) -> None:
        sources, sums = (
            (ctypes.c_void_p * len(buffers))(*map(ctypes.addressof, buffers))
            for buffers in (self.groups[group], self.sums)
        )
        self.library.ec_encode_data(STRETCH, DATA_RUNS, len(self.sums), self.tables, sources, sums)


def gb_s(work: Callable[[int], None], seconds: float) -> float:
    groups, done, began = cycle(range(GROUPS)), 0, time.monotonic()
    while (taken := time.monotonic() - began) < seconds:
        work(next(groups))
        done += DATA_RUNS * STRETCH
    return round(done / taken / 1e9, 1)


def one_round(name: str, seconds: float) -> Json:
    work, parity = name.split("-")
    shape = (f"--data-runs={DATA_RUNS}", f"--stretch={STRETCH}", f"--groups={GROUPS}")
    ours: Json = json.loads(run(CODE, work, f"--parity={parity}", f"--seconds={seconds}", *shape))
    isal = Isal(ours.pop("factors"))
    return ours | {
        "isal_gb_s": gb_s(isal.run_by_run, seconds),
        "isal_at_once_gb_s": gb_s(isal.all_at_once, seconds),
    }


def measure(system: str, loads: list[str], settings: Settings) -> Iterator[Json]:
    for name in loads:
        rounds = [one_round(name, settings.seconds / 45) for _ in range(ROUNDS)]
        yield {"load": name, **{key: median(result[key] for result in rounds) for key in rounds[0]}}
