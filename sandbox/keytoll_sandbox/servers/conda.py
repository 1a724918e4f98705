"""Installs conda-forge's packages into the user's cache, each in an environment of its own."""

import fcntl
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

CHANNEL = "conda-forge"
MIRROR_VARIABLE = "CONDA_FORGE_MIRROR"
# Written last, so an environment without it is what an interrupted install left behind.
_MARKER = ".complete"

Report = Callable[[str], None]


class DownloadError(Exception):
    """The message gives the cause, and what to do about it."""


def cache_directory() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base, "keytoll").resolve()


def install(package: str, series: str, report: Report) -> Path:
    """The environment that has this series of the package. Only the first call downloads."""
    cache = cache_directory()
    if " " in str(cache):
        raise DownloadError(
            f"Scripts in {CHANNEL}'s packages cannot run from {cache}. "
            "Set XDG_CACHE_HOME to a path without spaces."
        )
    prefix = cache / f"{package}-{series}-{platform.machine()}"
    try:
        if _is_complete(prefix):
            return prefix
        with download_lock(report) as lock:
            if not _is_complete(prefix):
                report(f"Downloading {package} {series} from {CHANNEL} into {cache} (only once)")
                shutil.rmtree(prefix, ignore_errors=True)
                _download(f"{package}={series}", prefix, lock, report)
                (prefix / _MARKER).write_text(str(prefix))
    except OSError as error:
        raise DownloadError(
            f"Cannot keep {package} in {cache}: {error.strerror}. "
            "Make room there, or set XDG_CACHE_HOME to a folder that you can write to."
        ) from error
    return prefix


@contextmanager
def download_lock(report: Report) -> Iterator[IO[str]]:
    """Lets one process at a time write to the cache."""
    cache = cache_directory()
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "download.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            report("Waiting for another process to finish its download")
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield lock


def _is_complete(prefix: Path) -> bool:
    # Installed files have the prefix written into them, so a cache that was moved is of no use.
    marker = prefix / _MARKER
    return marker.exists() and marker.read_text() == str(prefix)


def _download(spec: str, prefix: Path, lock: IO[str], report: Report) -> None:
    """In a child process, because rattler's threads cannot be stopped when Ctrl-C comes."""
    channel = os.environ.get(MIRROR_VARIABLE) or CHANNEL
    script = Path(__file__).with_name("conda_process.py")
    with subprocess.Popen(
        [sys.executable, "-P", script, spec, prefix, prefix.parent / "downloads"],
        # Not an argument, which every user could read: a mirror's URL may hold a password.
        env={**os.environ, "CHANNEL": channel},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        # If we are killed, the child holds the lock for as long as it writes.
        pass_fds=[lock.fileno()],
        start_new_session=True,
    ) as child:
        assert child.stdout
        errors = []
        try:
            for line in child.stdout:
                if line.startswith("progress:"):
                    report(f"  {line.removeprefix('progress:').strip()}")
                else:
                    errors.append(line)
            child.wait()
        finally:
            child.kill()
    if child.returncode:
        cause = "".join(errors).strip() or f"It ended with status {child.returncode}."
        raise DownloadError(f"Could not download {spec} from {CHANNEL}. {cause}")
