"""The `keytoll` command. It exits 1 when it is refused or fails, and 2 on a mistake in its use."""

import gc
import sys
from importlib import metadata
from typing import Annotated

import typer

from keytoll_chassis.errors import ConfigError, Refused
from keytoll_ops import accounts, billing, demo, doctor, init, keys, notices, running
from keytoll_ops.console.command import console
from keytoll_ops.dead_letters import commands as dead_letters

# Typer's own tracebacks would show local variables, and so secrets.
app = typer.Typer(
    help="The self-hosted front door of a paid API.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(running.dev)
app.command()(demo.demo)
app.command()(init.init)
app.command()(running.serve)
app.command()(doctor.doctor)
app.command()(console)
app.add_typer(dead_letters.app, name="dlq")
app.add_typer(accounts.app, name="accounts")
app.add_typer(keys.app, name="keys")
app.add_typer(notices.app, name="notices")
app.add_typer(billing.billing_app, name="billing")
app.add_typer(billing.stripe_app, name="stripe")


def _print_version(requested: bool) -> None:
    if requested:
        typer.echo(f"keytoll {metadata.version('keytoll')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    try:
        app(prog_name="keytoll")
    except ConfigError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except Refused as error:
        sys.exit(str(error))
    finally:
        gc.freeze()  # or Python spends a fifth of a short command collecting on its way out
