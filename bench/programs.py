"""The programs that the benchmarks run."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

Json = dict[str, Any]

CMFS = Path(os.environ.get("CMFS", "target/release/cmfs")).resolve()
RIG = Path(os.environ.get("RIG", "target/release/examples/rig")).resolve()
CODE = Path(os.environ.get("CODE", "target/release/examples/code")).resolve()
MOUNT_PATIENCE_S = 120


class BenchError(Exception):
    pass


def run(*words: object) -> str:
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, check=False)
    if done.returncode:
        raise BenchError(f"{' '.join(map(str, words))}: exit {done.returncode}: {done.stderr.strip()}")
    return done.stdout


def rig(verb: str, path: Path, **flags: object) -> str:
    """A flag that is True is passed without a value."""
    named = {f"--{name.replace('_', '-')}": value for name, value in flags.items()}
    return run(
        RIG, verb, path, *(flag if value is True else f"{flag}={value}" for flag, value in named.items())
    )


def status(pool: Path) -> Json:
    """The exit code is ignored: it also tells of a degraded pool."""
    done = subprocess.run([CMFS, "status", "--json", pool], capture_output=True, text=True, check=False)
    if not done.stdout:
        raise BenchError(done.stderr.strip())
    parsed: Json = json.loads(done.stdout)
    return parsed


def timed(*words: object) -> float:
    began = time.monotonic()
    run(*words)
    return round(time.monotonic() - began, 3)


def await_mount(path: Path, daemon: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + MOUNT_PATIENCE_S
    while not os.path.ismount(path):
        if daemon.poll() is not None or time.monotonic() > deadline:
            daemon.kill()
            raise BenchError(f"{daemon.args!r} did not mount")
        time.sleep(0.02)


def unmount(path: Path) -> None:
    if subprocess.run(["umount", path], capture_output=True, check=False).returncode:
        subprocess.run(["umount", "--lazy", path], capture_output=True, check=False)


def reap(daemon: subprocess.Popen[bytes]) -> None:
    try:
        daemon.wait(MOUNT_PATIENCE_S)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()
