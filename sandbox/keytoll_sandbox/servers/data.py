"""A server's data folder, and the version that it records."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.servers.server import Server
from keytoll_sandbox.state import write_privately
from keytoll_sandbox.versions import Version

VERSION_FILE = "VERSION"
# A container lays its files out differently, so its data is kept apart from a local binary's.
CONTAINER_FOLDER = "container"


@dataclass(frozen=True)
class Data:
    folder: Path
    version: Version | None  # None while there is no data
    in_container: bool = False

    @classmethod
    def read(cls, server: Server, folder: Path) -> Self:
        version = _recorded_version(folder) or server.detect_version(folder)
        volume = folder / CONTAINER_FOLDER
        if version or not any(volume.glob("*")):
            return cls(folder, version)
        # Keytoll 0.1 recorded no version, and ran the newest image of the major version.
        major = Version(server.default_version.product, server.default_version.series[:1])
        return cls(folder, _recorded_version(volume) or major, in_container=True)


def record_version(folder: Path, version: Version) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_privately(folder / VERSION_FILE, str(version))


def _recorded_version(folder: Path) -> Version | None:
    path = folder / VERSION_FILE
    try:
        return Version.parse(path.read_text())
    except FileNotFoundError:
        return None
    except ValueError:
        raise SandboxError(
            f"{path} is damaged. It must name the server that wrote the data, as in: MongoDB 8.0"
        ) from None
