"""`keytoll console`."""

from typing import Annotated

import typer

from keytoll_ops.connection import SandboxDir, load_settings


def console(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8100,
    internal_host: Annotated[
        str | None, typer.Option(help="For health and metrics.", show_default="--host")
    ] = None,
    internal_port: Annotated[int, typer.Option(min=0, max=65535)] = 9105,
    directory: SandboxDir = None,
) -> None:
    """Serve the operator's pages, and collect dead letters. It needs KEYTOLL_OPERATOR_TOKEN."""
    from keytoll_ops.console.server import serve

    serve(load_settings(directory), (host, port), (internal_host or host, internal_port))
