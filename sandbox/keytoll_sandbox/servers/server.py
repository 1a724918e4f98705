"""What the sandbox must know about a server."""

import re
import shutil
import subprocess
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from keytoll_sandbox.ports import Ports
from keytoll_sandbox.supervisor import Program
from keytoll_sandbox.versions import Version

VERSION_CHECK_SECONDS = 60


@dataclass(frozen=True)
class Binary:
    path: Path
    version: Version


@dataclass(frozen=True)
class Package:
    """A server's package on conda-forge."""

    name: str
    executable: str
    # A quick command from the package that fails if its binaries do not run on this machine.
    check: Sequence[str]


@dataclass(frozen=True)
class Image:
    repository: str
    port: int
    data: str
    command: Sequence[str] = ()


@dataclass(frozen=True)
class Server:
    name: str
    variable: str
    url: str
    default_version: Version
    package: Package
    image: Image
    on_path: Callable[[], Iterable[Binary]]
    # For a data folder that has no VERSION file: the version to open it with, or None if empty.
    detect_version: Callable[[Path], Version | None]
    # From the executable, the data folder and the ports.
    programs: Callable[[Path, Path, Ports], list[Program]]
    is_ready: Callable[[int], bool]


def output_of(*command: str | Path) -> str:
    """What a version check prints. Raises OSError, with the cause, if it fails."""
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=VERSION_CHECK_SECONDS,
        )
    except subprocess.TimeoutExpired as error:
        raise OSError(str(error)) from None
    if done.returncode:
        raise OSError(done.stderr.strip() or f"it exited with status {done.returncode}")
    return done.stdout


def reported_version(product: str, *command: str | Path) -> Version | None:
    """The first version number that the command prints, or None if it does not run."""
    try:
        number = re.search(r"\d+\.\d+", output_of(*command))
    except OSError:
        return None
    if not number:
        return None
    return Version.parse(f"{product} {number[0]}")


def find_on_path(product: str, executable: str) -> list[Binary]:
    path = shutil.which(executable)
    if not path:
        return []
    version = reported_version(product, path, "--version")
    if not version:
        return []
    return [Binary(Path(path), version)]
