"""The child process of `conda.install`: resolves one package, and installs it with rattler."""

import asyncio
import os
import re
import sys
import threading
import time
from pathlib import Path

from rattler import Client, Gateway, VirtualPackage, install, solve
from rattler.exceptions import SolverError
from rattler.install import InstallerReporter
from rattler.networking.middleware import RetryMiddleware

REQUEST_SECONDS = 900
RETRIES = 2
SECONDS_BETWEEN_LINES = 2
NETWORK_ADVICE = (
    "Check the network and the free disk space, and try again. Behind a proxy, set HTTPS_PROXY; "
    "for a mirror of the channel, set CONDA_FORGE_MIRROR to its URL."
)


class Progress(InstallerReporter):
    """Prints the megabytes received so far. Rattler calls it from several threads."""

    def __init__(self, total_bytes: int) -> None:
        self._total_bytes = total_bytes
        self._received: list[int] = []
        self._printed_at = float("-inf")
        self._lock = threading.Lock()

    def on_download_start(self, cache_entry: int) -> int:
        with self._lock:
            self._received.append(0)
            return len(self._received) - 1

    def on_download_progress(self, download_idx: int, progress: int, total: int | None) -> None:
        with self._lock:
            self._received[download_idx] = progress
            if time.monotonic() - self._printed_at >= SECONDS_BETWEEN_LINES:
                self._printed_at = time.monotonic()
                self.show(sum(self._received))

    def show(self, received_bytes: int) -> None:
        print(f"progress: {received_bytes / 1e6:.0f} of {self._total_bytes / 1e6:.0f} MB")
        sys.stdout.flush()


async def download(channel: str, spec: str, prefix: Path, cache: Path) -> None:
    client = Client([RetryMiddleware(RETRIES)], timeout=REQUEST_SECONDS)
    records = await solve(
        [channel],
        [spec],
        gateway=Gateway(cache_dir=cache / "index", client=client),
        virtual_packages=VirtualPackage.detect(),
    )
    total_bytes = sum(record.size or 0 for record in records)
    # Rattler means its empty methods as defaults, and mypy takes them for abstract ones.
    progress = Progress(total_bytes)  # type: ignore[abstract]
    await install(records, prefix, cache_dir=cache / "packages", client=client, reporter=progress)
    progress.show(total_bytes)


def main(spec: str, prefix: str, cache: str) -> int:
    try:
        asyncio.run(download(os.environ["CHANNEL"], spec, Path(prefix), Path(cache)))
    except SolverError as error:
        print(f"It has no build for this machine.\n{error}", flush=True)
        return 1
    except Exception as error:  # Rattler's errors have no common base.
        cause = re.sub(r"://[^/@\s]+@", "://", str(error).strip())  # without a mirror's password
        print(f"{cause}\n{NETWORK_ADVICE}", flush=True)
        return 1
    return 0


if __name__ == "__main__":
    # Skips Python's shutdown, which can crash while rattler's threads still hold Python objects.
    os._exit(main(*sys.argv[1:]))
