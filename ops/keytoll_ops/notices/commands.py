"""`keytoll notices`: what billing could not decide, and leaves to an operator."""

from typing import TYPE_CHECKING, Annotated

import typer

from keytoll_chassis.errors import Refused
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.operator_notices import ListOperatorNotices, OperatorNoticePage
from keytoll_contracts.support import FindPerson
from keytoll_ops import display
from keytoll_ops.accounts.commands import id_or_email
from keytoll_ops.client import ask
from keytoll_ops.connection import AsJson, SandboxDir, on_bus
from keytoll_ops.notices import client, views

if TYPE_CHECKING:
    from keytoll_chassis.messaging.bus import Bus
    from keytoll_contracts.operator_notices import OperatorNotice

app = typer.Typer(help="See to what billing could not decide.", no_args_is_help=True)

_PAGE = 500
_DEFAULT_LIMIT = 50


@app.command("list")
def list_notices(
    account: Annotated[str | None, typer.Option(help="Only those of this id or address.")] = None,
    done: Annotated[bool, typer.Option("--done", help="Those that were marked as done.")] = False,
    limit: Annotated[int | None, typer.Option(min=1, show_default="50, or all in JSON")] = None,
    after: Annotated[str | None, typer.Option(help="Go on after this notice.")] = None,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """List the open notices, oldest first."""
    if limit is None and not as_json:
        limit = _DEFAULT_LIMIT
    if account is not None:
        account = id_or_email(account)
    if after is not None and not client.is_id(after):
        raise typer.BadParameter("Give the id of a notice.", param_hint="--after")

    async def read(bus: "Bus") -> OperatorNoticePage:
        request = ListOperatorNotices(done=done, after=after)
        if account is not None:
            request = request.model_copy(update={"account_id": await _account_id(bus, account)})
        return await _read_pages(bus, request, limit)

    page = on_bus(directory, read)
    if as_json:
        display.print_json(views.summaries(page))
    elif page.notices:
        views.print_notices(page)
    elif done:
        typer.echo("No notice was marked as done.")
    else:
        typer.echo("No notice is open.")
    if page.next:
        display.warn(f"There are more. Go on with --after {page.next}")


async def _account_id(bus: "Bus", account: str) -> str:
    # An id is not looked up: a notice can be about an account that a restore has lost.
    if account.startswith("acct_") and client.is_id(account):
        return account
    return (await ask(bus, FindPerson(account=display.printable(account)))).account_id


async def _read_pages(
    bus: "Bus", request: ListOperatorNotices, limit: int | None
) -> OperatorNoticePage:
    notices: list[OperatorNotice] = []
    while True:
        size = _PAGE if limit is None else min(_PAGE, limit - len(notices))
        page = await ask(bus, request.model_copy(update={"limit": size}))
        notices += page.notices
        if page.next is None or len(notices) == limit:
            return page.model_copy(update={"notices": notices})
        request = request.model_copy(update={"after": page.next})


@app.command("done")
def mark_done(
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="From `notices list`.")],
    directory: SandboxDir = None,
) -> None:
    """Mark notices as done. The sum of an `unbillable` one is then never billed."""
    from keytoll_ops.dead_letters.connection import operator_name

    async def mark(bus: "Bus") -> list[str]:
        unknown = []
        for notice_id in dict.fromkeys(each.strip() for each in ids):
            try:
                notice = await client.mark_done(bus, notice_id, operator_name())
            except Refused as refused:
                if refused.code != ErrorCode.NOT_FOUND:
                    raise
                display.warn(f"{notice_id}: {refused}")
                unknown.append(notice_id)
                continue
            waived = " Its sum will never be billed." if views.waives(notice) else ""
            typer.echo(f"{notice.id} is done.{waived}")
        return unknown

    if on_bus(directory, mark):
        raise typer.Exit(1)
