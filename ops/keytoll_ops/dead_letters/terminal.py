"""What the `keytoll dlq` commands do. Each collects first, so that it sees the latest."""

import sys
from dataclasses import replace
from pathlib import Path

import typer
from pydantic_core import to_json

from keytoll_chassis import clock
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.errors import ErrorCode
from keytoll_ops import display
from keytoll_ops.connection import load_settings, on_bus
from keytoll_ops.dead_letters import actions, views
from keytoll_ops.dead_letters.actions import ActionRequest
from keytoll_ops.dead_letters.archive import Archive
from keytoll_ops.dead_letters.collector import collect_once
from keytoll_ops.dead_letters.connection import on_archive, on_archive_and_bus, with_aliases
from keytoll_ops.dead_letters.selection import Selection
from keytoll_ops.display import counted
from keytoll_ops.progress import progress_bar

_MAX_GROUPS = 50
_LETTERS = 20


def _with_aliases(directory: Path | None, selection: Selection) -> Selection:
    if not selection.account:
        return selection
    selection, warning = on_bus(directory, lambda bus: with_aliases(bus, selection))
    if warning:
        display.warn(warning)
    return selection


async def _try_collect(archive: Archive, directory: Path | None) -> bool:
    try:
        await collect_once(archive, load_settings(directory).require_list("rabbitmq_url"))
    except Unavailable as error:
        display.warn(f"{error} Only the letters that were collected earlier are known.")
        return False
    return True


def list_letters(
    directory: Path | None,
    selection: Selection,
    limit: int | None,
    after: str | None,
    as_json: bool,
) -> None:
    selection = _with_aliases(directory, selection)

    async def run(archive: Archive) -> bool:
        complete = await _try_collect(archive, directory)
        if as_json and not (limit or after):
            await _stream(archive, selection)
            return complete
        if not as_json and not await _print_groups(archive, selection):
            return complete
        page = await archive.page(selection, limit or _LETTERS, after)
        if as_json:
            display.print_json(page.letters)
        else:
            views.print_letters(page.letters)
        if page.next:
            display.warn(f"There are more. Go on with --after {page.next}")
        return complete

    if not on_archive(directory, run):
        raise typer.Exit(1)


async def _stream(archive: Archive, selection: Selection) -> None:
    opening = "["
    async for letters in archive.pages(selection):
        sys.stdout.write(opening + to_json(letters, ensure_ascii=True).decode()[1:-1])
        opening = ","
    sys.stdout.write("]\n")


async def _print_groups(archive: Archive, selection: Selection) -> int:
    groups = await archive.groups(selection, _MAX_GROUPS)
    total = sum(group.count for group in groups)
    views.print_groups(groups)
    if len(groups) == _MAX_GROUPS:
        total = await archive.count(selection)
        typer.echo(f"These are the {_MAX_GROUPS} largest groups. A filter shows the others.")
    typer.echo(f"{counted(total, f'{selection.state} dead letter')}.")
    return total


def show(directory: Path | None, name: str, as_json: bool) -> None:
    async def run(archive: Archive) -> None:
        await _try_collect(archive, directory)
        letters = await archive.find_by_id(name)
        if not letters:
            raise Refused(
                ErrorCode.NOT_FOUND, f"There is no dead letter {display.printable(name)}."
            )
        if len(letters) > 1:
            choices = ", ".join(f"{letter.id} in {letter.queue}" for letter in letters)
            raise Refused(
                ErrorCode.VALIDATION_ERROR, f"That message has several letters: {choices}."
            )
        data = views.details(letters[0], await archive.body_of(letters[0]))
        if as_json:
            display.print_json(data)
        else:
            views.print_details(data)

    on_archive(directory, run)


def act(
    directory: Path | None, request: ActionRequest, dry_run: bool, yes: bool, as_json: bool
) -> None:
    widened = _with_aliases(directory, request.selection)

    async def choose(archive: Archive) -> tuple[Selection, int]:
        await _try_collect(archive, directory)
        selection = replace(widened, as_of=clock.now())
        for name in selection.ids:
            await _require_state(archive, name, selection)
        if as_json:
            return selection, await archive.count(selection)
        return selection, await _print_groups(archive, selection)

    selection, chosen = on_archive(directory, choose)
    request, done = replace(request, selection=selection), 0

    async def execute(archive: Archive, bus: Bus) -> int:
        action = await actions.begin(archive, request)
        with progress_bar(request.verb.capitalize(), chosen) as advance:
            return await actions.execute(archive, bus, request, action, advance)

    if chosen and not dry_run:
        display.confirm(f"{request.verb.capitalize()} {counted(chosen, 'dead letter')}?", yes)
        try:
            done = on_archive_and_bus(directory, execute)
        except Unavailable as error:
            raise Unavailable(f"{error} Nothing is lost. Run this again to go on.") from None
    past = actions.past_tense(request.verb)
    if as_json:
        display.print_json({"chosen": chosen, past: done, "dry_run": dry_run})
    elif dry_run:
        typer.echo("This was a dry run: nothing was changed.")
    elif chosen:
        rest = " Another operator took the rest." if done < chosen else ""
        typer.echo(f"{past.capitalize()} {counted(done, 'dead letter')}.{rest}")


async def _require_state(archive: Archive, name: str, selection: Selection) -> None:
    states = [letter.state for letter in await archive.find_by_id(name)]
    if not states:
        raise Refused(ErrorCode.NOT_FOUND, f"There is no dead letter {display.printable(name)}.")
    if selection.state not in states:
        raise Refused(ErrorCode.VALIDATION_ERROR, f"{name} is {states[0]}, not {selection.state}.")


def audit(directory: Path | None, limit: int, after: str | None, as_json: bool) -> None:
    entries = on_archive(directory, lambda archive: archive.audit(limit + 1, after))
    if as_json:
        display.print_json([each.model_dump(exclude={"forget_at"}) for each in entries[:limit]])
    else:
        display.print_table(views.AUDIT_HEADINGS, map(views.audit_row, entries[:limit]))
    if len(entries) > limit:
        display.warn(f"There are more. Go on with --after {entries[limit - 1].id}")
