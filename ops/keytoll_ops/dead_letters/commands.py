"""`keytoll dlq`: its options. The database's and the broker's clients load only when one runs."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from keytoll_ops.accounts.commands import id_or_email
from keytoll_ops.connection import AsJson, SandboxDir
from keytoll_ops.dead_letters.selection import DEFAULT_RATE, Selection, State, parse_age
from keytoll_ops.display import Yes

app = typer.Typer(help="See why messages failed, and replay them.", no_args_is_help=True)

_FILTERS = "Filters"


def _not_blank(text: str | None) -> str | None:
    """An unset shell variable must not widen a selection."""
    if text is not None and not text.strip():
        raise typer.BadParameter("It is empty.")
    return text and text.strip()


def _age(text: str | None) -> str | None:
    try:
        if text is not None:
            parse_age(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    return text


def _account(text: str | None) -> str | None:
    name = _not_blank(text)
    return None if name is None else id_or_email(name)


Text = str | None
Group = Annotated[
    Text, typer.Option(callback=_not_blank, help="As `list` names it.", rich_help_panel=_FILTERS)
]
Queue = Annotated[
    Text, typer.Option(callback=_not_blank, help="A queue, or a service.", rich_help_panel=_FILTERS)
]
Type = Annotated[
    Text,
    typer.Option("--type", callback=_not_blank, help="A part of it.", rich_help_panel=_FILTERS),
]
Error = Annotated[
    Text, typer.Option(callback=_not_blank, help="A part of its text.", rich_help_panel=_FILTERS)
]
Age = Annotated[
    Text, typer.Option(callback=_age, help="Such as 90m, 12h or 7d.", rich_help_panel=_FILTERS)
]
Account = Annotated[
    Text, typer.Option(callback=_account, help="An id or an address.", rich_help_panel=_FILTERS)
]
Ids = Annotated[list[str] | None, typer.Argument(help="Letters' ids, or their messages'.")]
All = Annotated[bool, typer.Option("--all", help="Every one, if there is no id or filter.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show what is chosen.")]
After = Annotated[Text, typer.Option(help="Go on from where a list ended.")]


@app.command("list")
def list_letters(
    group: Group = None,
    queue: Queue = None,
    kind: Type = None,
    error: Error = None,
    older_than: Age = None,
    newer_than: Age = None,
    account: Account = None,
    state: Annotated[State, typer.Option(rich_help_panel=_FILTERS)] = State.open,
    limit: Annotated[
        int | None, typer.Option(min=1, max=10_000, show_default="20, or all in JSON")
    ] = None,
    after: After = None,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """List dead letters, grouped by queue, message type and error."""
    from keytoll_ops.dead_letters import terminal

    selection = Selection(state, (), group, queue, kind, error, older_than, newer_than, account)
    terminal.list_letters(directory, selection, limit, after, as_json)


@app.command()
def show(
    letter: Annotated[str, typer.Argument(help="A letter's id, or its message's.")],
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Show one: its body with secrets masked, its attempts and its traceback."""
    from keytoll_ops.dead_letters import terminal

    terminal.show(directory, letter.strip(), as_json)


@app.command()
def replay(
    ids: Ids = None,
    everything: All = False,
    group: Group = None,
    queue: Queue = None,
    kind: Type = None,
    error: Error = None,
    older_than: Age = None,
    newer_than: Age = None,
    account: Account = None,
    rate: Annotated[
        float, typer.Option(min=0, max=1e6, help="Messages a second; 0 is no limit.")
    ] = DEFAULT_RATE,
    dry_run: DryRun = False,
    yes: Yes = False,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Send open letters again, each to the consumer that failed and under its first id."""
    chosen = Selection(State.open, (), group, queue, kind, error, older_than, newer_than, account)
    _act("replay", _choose(chosen, ids, everything), None, rate, dry_run, yes, as_json, directory)


@app.command()
def discard(
    reason: Annotated[str, typer.Option(callback=_not_blank, help="For the audit trail.")],
    ids: Ids = None,
    everything: All = False,
    group: Group = None,
    queue: Queue = None,
    kind: Type = None,
    error: Error = None,
    older_than: Age = None,
    newer_than: Age = None,
    account: Account = None,
    dry_run: DryRun = False,
    yes: Yes = False,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Give open letters up. For 30 days they can be restored."""
    chosen = Selection(State.open, (), group, queue, kind, error, older_than, newer_than, account)
    _act("discard", _choose(chosen, ids, everything), reason, 0, dry_run, yes, as_json, directory)


@app.command()
def restore(
    ids: Ids = None,
    everything: All = False,
    group: Group = None,
    queue: Queue = None,
    kind: Type = None,
    error: Error = None,
    older_than: Age = None,
    newer_than: Age = None,
    account: Account = None,
    dry_run: DryRun = False,
    yes: Yes = False,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Make discarded letters open again. It sends nothing."""
    chosen = Selection(
        State.discarded, (), group, queue, kind, error, older_than, newer_than, account
    )
    _act("restore", _choose(chosen, ids, everything), None, 0, dry_run, yes, as_json, directory)


@app.command()
def audit(
    limit: Annotated[int, typer.Option(min=1, max=10_000)] = 50,
    after: After = None,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Show who replayed, discarded, restored or erased what, newest first."""
    from keytoll_ops.dead_letters import terminal

    terminal.audit(directory, limit, after, as_json)


def _choose(filtered: Selection, ids: list[str] | None, everything: bool) -> Selection:
    if not (ids or everything or filtered.filters):
        raise typer.BadParameter("Say which: give ids, a filter, or --all.")
    return replace(filtered, ids=tuple(ids or ()))


def _act(
    verb: Literal["replay", "discard", "restore"],
    selection: Selection,
    reason: str | None,
    rate: float,
    dry_run: bool,
    yes: bool,
    as_json: bool,
    directory: Path | None,
) -> None:
    from keytoll_ops.dead_letters import terminal
    from keytoll_ops.dead_letters.actions import ActionRequest
    from keytoll_ops.dead_letters.connection import operator_name

    request = ActionRequest(verb, selection, operator_name(), reason, rate)
    terminal.act(directory, request, dry_run, yes, as_json)
