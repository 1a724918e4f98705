"""Output for people and for scripts. Control characters in customers' text are escaped."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from datetime import UTC, datetime
from typing import Annotated

import typer
from pydantic_core import to_jsonable_python

Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]

_WIDTH_IN_A_PIPE = 400  # wide enough that grep finds a row on one line


def printable(value: object, lines: bool = False) -> str:
    """Escapes control and direction characters. With `lines`, line breaks stay."""
    if value is None:
        return "-"
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
    return "".join(
        each if each.isprintable() or (lines and each == "\n") else ascii(each)[1:-1]
        for each in str(value)
    )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def as_json(value: object) -> str:
    return json.dumps(value, default=to_jsonable_python)


def print_json(value: object) -> None:
    typer.echo(as_json(value))


def warn(text: str) -> None:
    typer.echo(printable(text, lines=True), err=True)


def print_fields(fields: Mapping[str, object]) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        typer.echo(f"{name:<{width}}  {printable(value)}")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """The first column, which one copies into the next command, is never broken."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, no_wrap=index == 0, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_PIPE).print(table)


def confirm(question: str, yes: bool) -> None:
    """Asks on standard error, so that --json stays parsable."""
    if yes:
        return
    try:
        # Even with `err`, Typer writes the prompt's last space to standard output.
        with redirect_stdout(sys.stderr):
            confirmed = typer.confirm(printable(question), err=True)
    except typer.Abort:  # the input has ended, or Ctrl-C was pressed
        confirmed = False
    if not confirmed:
        warn("\nNothing was changed. --yes skips this question.")
        raise typer.Exit(1)
