"""How a command finds the deployment: KEYTOLL_* variables, or else a running sandbox."""

import asyncio
import json
import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError, Unavailable
from keytoll_chassis.telemetry import logs

if TYPE_CHECKING:
    from keytoll_chassis.messaging.bus import Bus

T = TypeVar("T")

DEFAULT_SANDBOX = Path(".keytoll")
CONNECT_SECONDS = 10

SandboxDir = Annotated[
    Path | None,
    typer.Option(
        "--dir",
        help="A running sandbox's folder. By default: KEYTOLL_* variables, or else .keytoll.",
        show_default=False,
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def read_sandbox(directory: Path | None) -> dict[str, Any]:
    path = (directory or DEFAULT_SANDBOX) / "sandbox.json"
    try:
        sandbox: dict[str, Any] = json.loads(path.read_text())
    except (OSError, ValueError):
        raise ConfigError(
            f"No sandbox is running: {path} cannot be read. Start `keytoll dev`, or give its --dir."
        ) from None
    return sandbox


def load_settings(directory: Path | None) -> Settings:
    # Use one source only, so that a deployment's secrets are never sent to a sandbox's servers.
    deployed = any(
        f"KEYTOLL_{name}" in os.environ for name in ("RABBITMQ_URL", "STRIPE_SECRET_KEY")
    )
    if directory or (not deployed and (DEFAULT_SANDBOX / "sandbox.json").exists()):
        for name in [name for name in os.environ if name.startswith("KEYTOLL_")]:
            del os.environ[name]
        os.environ.update(read_sandbox(directory)["env"])
    return Settings()


def on_bus(directory: Path | None, work: Callable[["Bus"], Awaitable[T]]) -> T:
    from keytoll_chassis.messaging.bus import Bus

    settings = load_settings(directory)
    bus = Bus(settings.require_list("rabbitmq_url"), settings.load_config().bus)
    logs.configure("ops", "error")

    async def connected() -> T:
        async with bus.running():
            try:
                await asyncio.wait_for(bus.wait_connected(), CONNECT_SECONDS)
            except TimeoutError:
                raise Unavailable("RabbitMQ cannot be reached at KEYTOLL_RABBITMQ_URL.") from None
            return await work(bus)

    return asyncio.run(connected())
