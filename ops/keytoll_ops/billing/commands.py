"""`keytoll stripe …` and `keytoll billing …`."""

import asyncio
import json
from typing import TYPE_CHECKING, Annotated

import typer

from keytoll_catalog.money import format_micros
from keytoll_chassis.errors import ConfigError, Unavailable
from keytoll_contracts.billing import Finding, Reconcile, Settlement, SettleOverage
from keytoll_ops import display
from keytoll_ops.client import ask
from keytoll_ops.connection import AsJson, SandboxDir, load_settings, on_bus

if TYPE_CHECKING:
    from keytoll_chassis.messaging.bus import Bus

stripe_app = typer.Typer(help="Set up the seller's Stripe account.", no_args_is_help=True)
billing_app = typer.Typer(help="Bill overage, and compare with Stripe.", no_args_is_help=True)

_UNBILLABLE = (
    "An unbillable sum is billed once its account has a card. If you collect it yourself, or "
    "waive it, find its notice with `keytoll notices list --account ACCOUNT` and run "
    "`keytoll notices done ID`. Keytoll then never bills it."
)


@stripe_app.command()
def sync(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list the changes.")] = False,
    webhook: Annotated[bool, typer.Option(help="Set up the webhook endpoint too.")] = True,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Make Stripe's products, prices, portal and webhook endpoint match keytoll.toml."""
    # Stripe's SDK is slow to import, and no other command needs it.
    from keytoll_billing.stripe_api import Connection, Rejected
    from keytoll_billing.stripe_api.setup import Setup

    settings = load_settings(directory)
    config = settings.load_config()

    async def run() -> Setup:
        async with Connection.open(settings) as connection:
            setup = Setup(connection, config, dry_run)
            await setup.run(webhook)
            return setup

    try:
        setup = asyncio.run(run())
    except (Rejected, Unavailable) as error:
        raise ConfigError(f"{error} It is safe to run this again.") from None
    if as_json:
        typer.echo(json.dumps({"changes": setup.changes, "webhook_secret": setup.webhook_secret}))
        return
    typer.echo("\n".join(setup.changes) or "Stripe already matches keytoll.toml.")
    if dry_run and setup.changes:
        typer.echo("\nThis was a dry run: nothing was changed.")
    if setup.webhook_secret:
        typer.echo("\nGive the gateway this secret. It is printed only once.")
        typer.echo(f"KEYTOLL_STRIPE_WEBHOOK_SECRET={setup.webhook_secret}")


@billing_app.command()
def settle(as_json: AsJson = False, directory: SandboxDir = None) -> None:
    """Invoice the overage that is owed now. Exits with 1 if an account could not be billed."""

    async def run(bus: "Bus") -> tuple[str, list[Settlement]]:
        page = await ask(bus, SettleOverage())
        settlements = list(page.settlements)
        while page.next:
            page = await ask(bus, SettleOverage(after=page.next))
            settlements += page.settlements
        return page.currency, settlements

    currency, settlements = on_bus(directory, run)
    total = format_micros(sum(each.micros for each in settlements if each.outcome == "invoiced"))
    if as_json:
        accounts = [
            each.model_dump(exclude={"micros"}) | {"amount": format_micros(each.micros)}
            for each in settlements
        ]
        typer.echo(json.dumps({"currency": currency, "invoiced": total, "accounts": accounts}))
    else:
        for each in settlements:
            amount, note = format_micros(each.micros), each.invoice_id or each.reason or ""
            typer.echo(f"{each.account_id}  {amount:>10}  {each.outcome}  {note}".rstrip())
        typer.echo(f"Invoiced {total} {currency.upper()}.")
        if any(each.outcome == "unbillable" for each in settlements):
            display.warn(_UNBILLABLE)
    if any(each.outcome == "failed" for each in settlements):
        raise typer.Exit(1)


@billing_app.command()
def reconcile(as_json: AsJson = False, directory: SandboxDir = None) -> None:
    """Compare every subscription with Stripe, and repair it. Exits with 1 while problems remain."""

    async def run(bus: "Bus") -> tuple[int, list[Finding], list[Finding]]:
        pages = [await ask(bus, Reconcile())]
        while after := pages[-1].next:
            pages.append(await ask(bus, Reconcile(after=after)))
        return (
            sum(page.checked for page in pages),
            [finding for page in pages for finding in page.repaired],
            list(dict.fromkeys(finding for page in pages for finding in page.problems)),
        )

    checked, repaired, problems = on_bus(directory, run)
    findings = {"repaired": repaired, "problems": problems}
    if as_json:
        lists = {name: [each.model_dump() for each in found] for name, found in findings.items()}
        typer.echo(json.dumps({"checked": checked, **lists}))
    else:
        _print_reconciled(checked, repaired, problems)
    if problems:
        raise typer.Exit(1)


def _print_reconciled(checked: int, repaired: list[Finding], problems: list[Finding]) -> None:
    for label, found in (("repaired", repaired), ("PROBLEM ", problems)):
        for each in found:
            owner = each.account_id or each.stripe_customer_id
            typer.echo(display.printable(f"{label}  {owner}  {each.detail}"))
    typer.echo(
        f"Checked {checked} subscriptions: {len(repaired)} repaired, {len(problems)} with problems."
    )
    if problems:
        display.warn("Each problem is an open notice. See `keytoll notices list`.")
