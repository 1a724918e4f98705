"""The `keytoll` command. It exits 1 when it is refused or fails, and 2 on a mistake in its use."""

import gc
import sys
from importlib import metadata
from typing import Annotated

import typer

from keytoll_chassis.errors import ConfigError, Refused
from keytoll_ops import demo, init, serving
from keytoll_ops.accounts import commands as accounts
from keytoll_ops.billing import commands as billing
from keytoll_ops.console import commands as console
from keytoll_ops.credits import commands as credits
from keytoll_ops.dead_letters import commands as dead_letters
from keytoll_ops.doctor import commands as doctor
from keytoll_ops.keys import commands as keys
from keytoll_ops.notices import commands as notices

# Typer's own tracebacks would show local variables, and so secrets.
app = typer.Typer(
    help="The self-hosted front door of a paid API.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(serving.dev)
app.command()(demo.demo)
app.command()(init.init)
app.command()(serving.serve)
app.command()(doctor.doctor)
app.command()(console.console)
app.add_typer(dead_letters.app, name="dlq")
app.add_typer(accounts.app, name="accounts")
app.add_typer(keys.app, name="keys")
app.add_typer(credits.app, name="credits")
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
        # Skips the garbage collection at exit, which is a fifth of a short command's time.
        gc.freeze()
