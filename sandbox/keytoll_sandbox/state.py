"""What a sandbox keeps in its directory from one run to the next."""

import fcntl
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field, ValidationError

from keytoll_sandbox.errors import SandboxError


def _new_secret() -> str:
    return secrets.token_urlsafe(32)


class State(BaseModel):
    ports: dict[str, int] = {}
    key_pepper: str = Field(default_factory=_new_secret, repr=False)
    sealing_secret: str = Field(default_factory=_new_secret, repr=False)
    upstream_secret: str = Field(default_factory=_new_secret, repr=False)
    operator_token: str = Field(default_factory=_new_secret, repr=False)
    # Stripe shows an endpoint's secret only once, as it makes the endpoint.
    webhook_url: str | None = None
    webhook_secret: str | None = Field(default=None, repr=False)
    demo_key: str | None = Field(default=None, repr=False)

    @classmethod
    def load(cls, directory: Path) -> Self:
        path = directory / "state.json"
        try:
            return cls.model_validate_json(path.read_bytes())
        except FileNotFoundError:
            return cls()
        except ValidationError:
            raise SandboxError(f"{path} is damaged. Delete {directory} to start anew.") from None

    def save(self, directory: Path) -> None:
        write_privately(directory / "state.json", self.model_dump_json(indent=2))


def write_privately(path: Path, text: str) -> None:
    """Replace the file in one step, readable by its owner alone."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    with os.fdopen(descriptor, "w") as file:
        file.write(text + "\n")
    Path(temporary).replace(path)


@contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Make the directory if need be, and refuse to share it with another sandbox."""
    try:
        if not directory.exists():
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            # It holds secrets, and usually sits in the seller's own repository.
            (directory / ".gitignore").write_text("*\n")
        lock = (directory / "lock").open("a")
    except OSError as error:
        raise SandboxError(
            f"Cannot keep data in {directory}: {error.strerror}. Choose another --dir."
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SandboxError(
                f"A sandbox is already running in {directory}. Stop it, or choose another --dir."
            ) from None
        yield
