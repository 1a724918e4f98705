"""`keytoll serve` and `keytoll dev`. Each imports only what it runs, to start quickly."""

import importlib
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_ops.connection import DEFAULT_SANDBOX


class Service(StrEnum):
    gateway = "gateway"
    accounts = "accounts"
    billing = "billing"
    notifier = "notifier"


_FIRST_INTERNAL_PORT = 9101

Port = Annotated[int, typer.Option(min=0, max=65535, help="The gateway's port.")]
Workers = Annotated[int, typer.Option(min=1, max=256, help="The gateway's processes.")]


def serve(
    service: Service,
    host: Annotated[str, typer.Option(help="The gateway's address.")] = "127.0.0.1",
    port: Port = 8000,
    workers: Workers = 1,
    internal_host: Annotated[str, typer.Option(help="For health and metrics.")] = "127.0.0.1",
    internal_port: Annotated[
        int | None, typer.Option(min=0, max=65535, show_default="9101 to 9104, by service")
    ] = None,
) -> None:
    """Run one service, configured by keytoll.toml and KEYTOLL_* variables."""
    settings = Settings()
    settings.load_config()
    if internal_port is None:
        internal_port = _FIRST_INTERNAL_PORT + list(Service).index(service)
    if service is Service.gateway:
        from keytoll_gateway import server

        server.serve(settings, host, port, workers, internal_host, internal_port)
    else:
        from keytoll_chassis.service import serve as serve_on_chassis

        wire = importlib.import_module(f"keytoll_{service}.service").wire
        serve_on_chassis(service.value, wire, settings, internal_host, internal_port)


def dev(
    port: Port = 8000,
    directory: Annotated[
        Path, typer.Option("--dir", help="Where its data and logs are kept.")
    ] = DEFAULT_SANDBOX,
    config: Annotated[
        Path | None, typer.Option(help="Your keytoll.toml.", show_default="the sample plans")
    ] = None,
    upstream: Annotated[
        str | None, typer.Option(help="Your API's address.", show_default="the sample API")
    ] = None,
    workers: Workers = 1,
) -> None:
    """Run everything on this machine, with stand-ins for Stripe and mail."""
    try:
        from keytoll_sandbox.dev import run
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"The sandbox needs {error.name}. Install it with: pip install 'keytoll[sandbox]'"
        ) from None
    raise typer.Exit(run(port, directory, config, upstream, workers))
