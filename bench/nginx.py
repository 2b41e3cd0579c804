"""An nginx of our own in front of a pool."""

import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .programs import BenchError, reap
from .settings import Audience

HOST = "127.0.0.1"
EXAMPLE = Path(__file__).parent.parent / "packaging/examples/nginx.conf"
# As the example has them.
ADDRESS, ROOT = f"{HOST}:8080", "/srv/media"
PLAIN_SITE = f"""
server {{
    listen {ADDRESS};
    root {ROOT};
    aio threads;
    error_page 500 =503 @full;
    location @full {{ return 503; }}
}}
"""
START_PATIENCE_S = 10
# nginx's own default of 32 makes requests queue behind those that wait for a disk.
LEAST_THREADS = 128


@contextmanager
def nginx(pool: Path, audience: Audience) -> Iterator[int]:
    """Serves `pool` on a free loopback port, which it yields."""
    site = PLAIN_SITE if audience.plain_nginx else EXAMPLE.read_text()
    if ADDRESS not in site or ROOT not in site:
        raise BenchError(f"{EXAMPLE} must listen on {ADDRESS} and serve {ROOT}")
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    site = site.replace(ADDRESS, f"{HOST}:{port}").replace(ROOT, str(pool))
    with tempfile.TemporaryDirectory(prefix="rig-nginx-") as home:
        pid, errors = Path(home, "pid"), Path(home, "errors")
        threads = max(LEAST_THREADS, audience.viewers)
        configuration = (
            "daemon off;",
            # Only the user who mounted the pool may read it.
            "user root;",
            f"pid {pid};",
            f"thread_pool default threads={threads};",
            f"events {{ worker_connections {4 * threads}; }}",
            # The site goes where conf.d would put it, so it may have `map` blocks beside its `server`.
            f"http {{\naccess_log off;\n{site}\n}}",
        )
        Path(home, "nginx.conf").write_text("\n".join(configuration))
        with subprocess.Popen(["nginx", "-p", home, "-c", "nginx.conf", "-e", errors]) as server:
            try:
                # nginx writes its process id once it listens.
                deadline = time.monotonic() + START_PATIENCE_S
                while not pid.exists():
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise BenchError(f"nginx did not start: {errors.read_text().strip()}")
                    time.sleep(0.02)
                yield port
            finally:
                server.terminate()
                reap(server)
