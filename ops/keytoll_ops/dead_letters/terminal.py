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
from keytoll_ops.dead_letters.actions import Order
from keytoll_ops.dead_letters.archive import Archive
from keytoll_ops.dead_letters.collector import collect_once
from keytoll_ops.dead_letters.connection import on_archive, on_archive_and_bus, with_aliases
from keytoll_ops.dead_letters.selection import Selection
from keytoll_ops.display import counted
from keytoll_ops.progress import progress_bar

_GROUPS = 50
_LETTERS = 20


def _widened(directory: Path | None, selection: Selection) -> Selection:
    if not selection.account:
        return selection
    selection, warning = on_bus(directory, lambda bus: with_aliases(bus, selection))
    if warning:
        display.warn(warning)
    return selection


async def _collected(archive: Archive, directory: Path | None) -> bool:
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
    selection = _widened(directory, selection)

    async def run(archive: Archive) -> bool:
        complete = await _collected(archive, directory)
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
    groups = await archive.groups(selection, _GROUPS)
    total = sum(group.count for group in groups)
    views.print_groups(groups)
    if len(groups) == _GROUPS:
        total = await archive.count(selection)
        typer.echo(f"These are the {_GROUPS} largest groups. A filter shows the others.")
    typer.echo(f"{counted(total, f'{selection.state} dead letter')}.")
    return total


def show(directory: Path | None, name: str, as_json: bool) -> None:
    async def run(archive: Archive) -> None:
        await _collected(archive, directory)
        letters = await archive.named(name)
        if not letters:
            raise Refused(
                ErrorCode.NOT_FOUND, f"There is no dead letter {display.printable(name)}."
            )
        if len(letters) > 1:
            choices = ", ".join(f"{letter.id} in {letter.queue}" for letter in letters)
            raise Refused(
                ErrorCode.VALIDATION_ERROR, f"That message has several letters: {choices}."
            )
        facts = views.details(letters[0], await archive.body_of(letters[0]))
        (display.print_json if as_json else views.print_details)(facts)

    on_archive(directory, run)


def act(directory: Path | None, order: Order, dry_run: bool, yes: bool, as_json: bool) -> None:
    widened = _widened(directory, order.selection)

    async def choose(archive: Archive) -> tuple[Selection, int]:
        await _collected(archive, directory)
        selection = replace(widened, as_of=clock.now())
        for name in selection.ids:
            await _require_state(archive, name, selection)
        count = await (archive.count(selection) if as_json else _print_groups(archive, selection))
        return selection, count

    selection, chosen = on_archive(directory, choose)
    order, done = replace(order, selection=selection), 0

    async def carry_out(archive: Archive, bus: Bus) -> int:
        action = await actions.begin(archive, order)
        with progress_bar(order.verb.capitalize(), chosen) as advance:
            return await actions.carry_out(archive, bus, order, action, advance)

    if chosen and not dry_run:
        display.confirm(f"{order.verb.capitalize()} {counted(chosen, 'dead letter')}?", yes)
        try:
            done = on_archive_and_bus(directory, carry_out)
        except Unavailable as error:
            raise Unavailable(f"{error} Nothing is lost. Run this again to go on.") from None
    past = actions.past_tense(order.verb)
    if as_json:
        display.print_json({"chosen": chosen, past: done, "dry_run": dry_run})
    elif dry_run:
        typer.echo("This was a dry run: nothing was changed.")
    elif chosen:
        rest = " Another operator took the rest." if done < chosen else ""
        typer.echo(f"{past.capitalize()} {counted(done, 'dead letter')}.{rest}")


async def _require_state(archive: Archive, name: str, selection: Selection) -> None:
    states = [letter.state for letter in await archive.named(name)]
    if not states:
        raise Refused(ErrorCode.NOT_FOUND, f"There is no dead letter {display.printable(name)}.")
    if selection.state not in states:
        raise Refused(ErrorCode.VALIDATION_ERROR, f"{name} is {states[0]}, not {selection.state}.")


def audit(directory: Path | None, limit: int, after: str | None, as_json: bool) -> None:
    found = on_archive(directory, lambda archive: archive.audit(limit + 1, after))
    if as_json:
        display.print_json([each.model_dump(exclude={"forget_at"}) for each in found[:limit]])
    else:
        display.print_table(views.AUDIT_HEADINGS, map(views.audit_row, found[:limit]))
    if len(found) > limit:
        display.warn(f"There are more. Go on with --after {found[limit - 1].id}")
