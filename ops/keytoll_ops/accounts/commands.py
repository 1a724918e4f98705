"""`keytoll accounts`: customer support."""

import json
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

from keytoll_catalog.fields import MAX_UNITS
from keytoll_catalog.limits import MAX_CONCURRENCY, MAX_OVERAGE, MAX_RATE, OveragePrice
from keytoll_catalog.money import to_micros
from keytoll_chassis.addresses import canonical_email
from keytoll_contracts.access import Limits, Status
from keytoll_contracts.accounts import AccountView, ChangedAccount
from keytoll_contracts.operator_notices import OperatorNoticePage
from keytoll_contracts.support import (
    AccountDetails,
    CreateAccount,
    ListAccounts,
    SetAccount,
    SetSuspension,
    ShowAccount,
)
from keytoll_ops import display
from keytoll_ops.accounts import views
from keytoll_ops.client import ask, enforce
from keytoll_ops.connection import AsJson, SandboxDir, load_settings, on_bus
from keytoll_ops.notices import client
from keytoll_ops.notices import views as notice_views

if TYPE_CHECKING:
    from keytoll_chassis.messaging.bus import Bus

app = typer.Typer(help="Look after customers' accounts.", no_args_is_help=True)

_PAGE = 500
_DEFAULT_LIMIT = 50


def _email(text: str) -> str:
    try:
        return canonical_email(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def id_or_email(text: str) -> str:
    return _email(text) if "@" in text else text.strip()


def _price(text: str) -> int:
    try:
        amount = Decimal(text.strip().removeprefix("$"))
        return to_micros(TypeAdapter(OveragePrice).validate_python(amount))
    except (InvalidOperation, ValidationError):
        advice = f"Write a price from 0.000001 to {MAX_OVERAGE}, such as 0.015."
        raise typer.BadParameter(advice) from None


Account = Annotated[str, typer.Argument(callback=id_or_email, help="An id or an address.")]
_OWN = "Replaces the tier's."
Daily = Annotated[
    int | None, typer.Option("--daily-calls", "--daily-units", min=1, max=MAX_UNITS, help=_OWN)
]
Monthly = Annotated[
    int | None, typer.Option("--monthly-calls", "--monthly-units", min=0, max=MAX_UNITS, help=_OWN)
]
Concurrency = Annotated[int | None, typer.Option(min=1, max=MAX_CONCURRENCY, help=_OWN)]
Rate = Annotated[int | None, typer.Option(min=1, max=MAX_RATE, help=_OWN)]
Reason = Annotated[str | None, typer.Option(help="For the audit trail, which the owner can read.")]


@app.command("list")
def list_accounts(
    email: Annotated[str, typer.Option(help="How the address begins.")] = "",
    tier: Annotated[str | None, typer.Option(help="Only this tier.")] = None,
    status: Annotated[Status | None, typer.Option(help="Only this status.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, show_default="50, or all in JSON")] = None,
    after: Annotated[str | None, typer.Option(help="Go on after this address.")] = None,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """List accounts, in the order of their addresses."""
    if limit is None and not as_json:
        limit = _DEFAULT_LIMIT
    filters = {
        "email_prefix": email.strip().lower()[:254],
        "tier": tier and tier.strip().lower(),
        "status": status,
    }
    accounts: list[AccountView] = []

    async def read(bus: "Bus") -> str | None:
        cursor = after
        while True:
            size = _PAGE if limit is None else min(_PAGE, limit - len(accounts))
            request = ListAccounts.model_validate(filters | {"limit": size, "after": cursor})
            page = await ask(bus, request)
            accounts.extend(page.accounts)
            cursor = page.next
            if cursor is None or len(accounts) == limit:
                return cursor

    more = on_bus(directory, read)
    if as_json:
        display.print_json([views.summary(view) for view in accounts])
    elif accounts:
        display.print_table(views.ACCOUNT_HEADINGS, map(views.account_row, accounts))
    else:
        typer.echo("No account matches.")
    if more:
        display.warn(f"There are more. Go on with --after {more}")


@app.command()
def show(account: Account, as_json: AsJson = False, directory: SandboxDir = None) -> None:
    """Show an account, with its usage, credits, open notices, keys and latest audit entries."""

    async def read(bus: "Bus") -> tuple[AccountDetails, OperatorNoticePage | None]:
        details = await ask(bus, ShowAccount(account=account))
        return details, await client.try_list_open(bus, details.account.grant.account_id)

    details, notices = on_bus(directory, read)
    if notices is None:
        display.warn("Billing did not answer, so the account's notices are left out.")
    elif notices.next:
        account_id = details.account.grant.account_id
        display.warn(f"There are more notices. See `keytoll notices list --account {account_id}`.")
    if as_json:
        shown = views.summary(details.account) | details.model_dump(exclude={"account"})
        display.print_json(shown | {"notices": notices and notice_views.summaries(notices)})
        return
    display.print_fields(views.detail_fields(details))
    if notices and notices.notices:
        typer.echo("\nOpen notices")
        notice_views.print_notices(notices)
    typer.echo()
    display.print_table(views.KEY_HEADINGS, map(views.key_row, details.keys))
    if details.credits.grants:
        typer.echo()
        display.print_table(views.GRANT_HEADINGS, map(views.grant_row, details.credits.grants))
    typer.echo()
    display.print_table(views.AUDIT_HEADINGS, map(views.audit_row, details.audit))


@app.command()
def create(
    email: Annotated[str, typer.Option(callback=_email, help="The owner's address.")],
    tier: Annotated[str, typer.Option(help="Any tier of keytoll.toml.")],
    name: Annotated[str | None, typer.Option(help="The owner's name.")] = None,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Make an active account with a key and no Stripe subscription."""
    sealer = load_settings(directory).sealer
    request = CreateAccount(email=email, tier=tier.strip().lower(), name=name)
    issued = on_bus(directory, lambda bus: ask(bus, request))
    key = sealer.open(issued.sealed_key)
    if as_json:
        display.print_json({"account_id": issued.account_id, "api_key": key})
    else:
        display.print_fields({"Account": issued.account_id, "API key": key})


@app.command("set")
def set_account(
    account: Account,
    tier: Annotated[str | None, typer.Option(help="Assign it. It outranks Stripe.")] = None,
    daily_calls: Daily = None,
    monthly_calls: Monthly = None,
    rpm: Rate = None,
    burst: Rate = None,
    concurrency: Concurrency = None,
    overage: Annotated[
        int | None, typer.Option(parser=_price, metavar="PRICE", help="Of a call past the quota.")
    ] = None,
    lift_tier: Annotated[bool, typer.Option("--lift-tier", help="Follow Stripe again.")] = False,
    lift_limits: Annotated[
        bool, typer.Option("--lift-limits", help="Go back to the tier's limits.")
    ] = False,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Assign a tier, limits of the account's own, or an overage price.

    Own limits end when the account leaves the tier that they were set on.
    """
    limits = Limits(
        daily_calls=daily_calls,
        monthly_calls=monthly_calls,
        rpm=rpm,
        burst=burst,
        concurrency=concurrency,
        overage_micros=overage,
    )
    if not (tier or lift_tier or lift_limits or limits != Limits()):
        raise typer.BadParameter("Say what to set, such as --tier or --monthly-calls.")
    if tier and lift_tier:
        raise typer.BadParameter("Give --tier or --lift-tier, not both.")
    request = SetAccount(
        account=account,
        tier=tier and tier.strip().lower(),
        lift_tier=lift_tier,
        limits=limits,
        lift_limits=lift_limits,
    )
    changed = _change(request, "The change is stored", as_json, directory)
    if changed.ended_limits:
        names = ", ".join(name.removesuffix("_micros") for name in changed.ended_limits)
        display.warn(f"The limits that were set on the old tier have ended: {names}.")
    if limits != Limits():
        display.warn(f"These limits end when the account leaves {changed.account.grant.tier}.")


@app.command()
def suspend(
    account: Account, reason: Reason = None, as_json: AsJson = False, directory: SandboxDir = None
) -> None:
    """Refuse the account's calls until it is resumed. Stripe goes on billing it."""
    request = SetSuspension(account=account, suspended=True, reason=reason)
    _change(request, "The suspension is stored", as_json, directory)


@app.command()
def resume(
    account: Account, reason: Reason = None, as_json: AsJson = False, directory: SandboxDir = None
) -> None:
    """End a suspension."""
    request = SetSuspension(account=account, suspended=False, reason=reason)
    _change(request, "The suspension is lifted", as_json, directory)


def _change(
    request: SetAccount | SetSuspension, what_is_stored: str, as_json: bool, directory: Path | None
) -> ChangedAccount:
    async def change(bus: "Bus") -> ChangedAccount:
        changed = await ask(bus, request)
        await enforce(bus, changed.grants, what_is_stored)
        return changed

    changed = on_bus(directory, change)
    if as_json:
        display.print_json(views.summary(changed.account))
    else:
        display.print_fields(views.account_fields(changed.account))
    return changed


@app.command()
def export(account: Account, as_json: AsJson = False, directory: SandboxDir = None) -> None:
    """Print all that is kept of an account, as JSON. It holds no secret."""
    from keytoll_ops.accounts import personal_data

    data = on_bus(directory, lambda bus: personal_data.export(bus, account))
    typer.echo(json.dumps(data, default=to_jsonable_python, indent=None if as_json else 2))


@app.command()
def delete(
    account: Account,
    cancel: Annotated[
        bool, typer.Option("--cancel-subscription", help="End a live one now, with no refund.")
    ] = False,
    yes: display.Yes = False,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """End an account's keys, and erase its personal data in every service."""
    from keytoll_ops.accounts import personal_data
    from keytoll_ops.dead_letters.connection import on_archive_and_bus, operator_name

    plan = on_bus(directory, lambda bus: personal_data.plan_erasure(bus, account, cancel))
    person = plan.person
    cancels = "".join(f", cancel {each}" for each in plan.billing.subscriptions)
    display.confirm(f"Erase {person.email} ({person.account_id}){cancels}, for good?", yes)
    done = on_archive_and_bus(
        directory,
        lambda archive, bus: personal_data.erase(bus, archive, person, cancel, operator_name()),
    )
    report: dict[str, Any] = {
        "account_id": person.account_id,
        "dead_letters_erased": done.dead_letters,
        "subscriptions_cancelled": done.billing.subscriptions,
        **done.billing.model_dump(exclude={"subscriptions"}),
    }
    if as_json:
        display.print_json(report)
        return
    letters = display.counted(done.dead_letters, "dead letter")
    typer.echo(f"Erased {person.account_id}, and {letters}.")
    for subscription_id in done.billing.subscriptions:
        typer.echo(f"Cancelled {subscription_id}.")
    if done.billing.invoice_id:
        typer.echo(f"Its last overage is on {done.billing.invoice_id}.")
    for subscription_id in done.billing.other_subscriptions:
        typer.echo(f"{subscription_id} is on a price of no tier, and goes on charging.")
    if customer_id := done.billing.stripe_customer_id:
        typer.echo(f"Stripe still has the customer {customer_id}, with the address and invoices.")
