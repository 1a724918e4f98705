"""Which version of each server to run. Only the standard library: `keytoll init` imports this."""

import platform
import re
from dataclasses import dataclass
from typing import Self

# MongoDB 8 exits on these kernels, from the first up to but not including the second
# (SERVER-121912). deploy/mongodb/check-kernel.sh has the same range.
FIRST_BAD_KERNEL = (6, 19, 0)
FIRST_FIXED_KERNEL = (7, 0, 14)


@dataclass(frozen=True)
class Version:
    """A product and its release series, such as MongoDB 8.0. Patch releases share their data."""

    product: str
    series: tuple[int, ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        """From text such as "MongoDB 8.0" or "MongoDB 8.0.23"."""
        match = re.fullmatch(r"(\w+) (\d+(?:\.\d+)*)", text.strip())
        if not match:
            raise ValueError(f"{text!r} is not a product and its version")
        return cls(match[1], tuple(int(part) for part in match[2].split(".")[:2]))

    @property
    def number(self) -> str:
        return ".".join(map(str, self.series))

    def __str__(self) -> str:
        return f"{self.product} {self.number}"


# What docker-compose.yml runs.
MONGODB = Version("MongoDB", (8, 0))
RABBITMQ = Version("RabbitMQ", (4, 2))
VALKEY = Version("Valkey", (9, 1))

MONGODB_FOR_BAD_KERNELS = Version("MongoDB", (7, 0))


def linux_kernel() -> str | None:
    """This machine's kernel release, such as "6.8.0-45-generic", or None if it is not Linux."""
    if platform.system() != "Linux":
        return None
    return platform.release()


def runs_on(version: Version, kernel: str | None) -> bool:
    if version.product != MONGODB.product or version.series < (8,):
        return True
    match = re.match(r"(\d+)\.(\d+)(?:\.(\d+))?", kernel or "")
    if not match:
        return True
    release = tuple(int(part) for part in match.groups(default="0"))
    return not FIRST_BAD_KERNEL <= release < FIRST_FIXED_KERNEL


def for_new_data(default: Version, kernel: str | None) -> Version:
    if runs_on(default, kernel):
        return default
    return MONGODB_FOR_BAD_KERNELS


def can_open(server: Version, data: Version | None) -> bool:
    """Whether `server` may be given data that the version `data` wrote. None means no data."""
    if data is None:
        return True
    if server.product != data.product:
        return False
    if server.product in (MONGODB.product, RABBITMQ.product):
        # Their next series needs an upgrade procedure first, which the sandbox does not run.
        return server.series == data.series
    return server.series >= data.series
