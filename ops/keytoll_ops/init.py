"""`keytoll init`: a first keytoll.toml, and a .env with fresh secrets."""

import os
import re
import secrets
from enum import StrEnum, auto
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from keytoll_chassis.errors import ConfigError
from keytoll_sandbox import versions

_NEXT_STEPS = """
Next:
  1. Write your addresses and plans in keytoll.toml.
  2. Try them, with stand-ins for Stripe and mail:  keytoll dev --config keytoll.toml
  3. Put your Stripe and mail keys in .env. Keep it out of version control, and keep a copy:
     without its pepper, no customer's key works.
  4. Deploy as docs/deploying.md says, and check the result with `keytoll doctor`."""


class Product(StrEnum):
    API = auto()
    LLM = auto()
    MCP = auto()


def init(
    folder: Annotated[Path, typer.Argument(help="Where to write them.")] = Path(),
    product: Annotated[
        Product,
        typer.Option("--for", help="What you sell: calls, a model's tokens, or MCP tools."),
    ] = Product.API,
) -> None:
    """Write a keytoll.toml, and a .env with fresh secrets. A file that exists is left as it is."""
    templates = files("keytoll_ops") / "init_templates"
    parts = ("keytoll.toml", f"for_{product}.toml")
    plans = "\n".join((templates / name).read_text(encoding="utf-8") for name in parts)
    variables = (templates / "env").read_text(encoding="utf-8")
    # Hex, so that a password needs no escaping in a URL, a shell or Compose.
    variables = re.sub("<fresh>", lambda _: secrets.token_hex(32), variables)
    mongodb = versions.for_new_data(versions.MONGODB, versions.linux_kernel())
    variables = variables.replace("<mongodb-version>", mongodb.number)
    # The image's own user has to read the plans.
    for name, text, mode in (("keytoll.toml", plans, 0o644), (".env", variables, 0o600)):
        path = folder / name
        typer.echo(f"Wrote {path}" if _create(path, text, mode) else f"Kept {path}, which exists")
    typer.echo(_NEXT_STEPS)


def _create(path: Path, text: str, mode: int) -> bool:
    if os.path.lexists(path):
        return False
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        try:
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                path.chmod(mode)  # whatever the umask
                file.write(text)
        except OSError:
            path.unlink()  # or the next run would keep half a file
            raise
    except OSError as error:
        raise ConfigError(f"Cannot write {path}: {error.strerror}. Give another folder.") from None
    return True
