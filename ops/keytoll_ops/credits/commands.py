"""`keytoll credits`: giving and taking prepaid credits."""

from typing import TYPE_CHECKING, Annotated

import typer

from keytoll_catalog.fields import MAX_UNITS
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_contracts.credits import GrantCredits, GrantedCredits
from keytoll_contracts.gateway import ApplyGrants, ReadLiveUsage
from keytoll_ops import display
from keytoll_ops.accounts.commands import Account, Reason
from keytoll_ops.client import ask
from keytoll_ops.connection import AsJson, SandboxDir, on_bus

if TYPE_CHECKING:
    from keytoll_chassis.messaging.bus import Bus

app = typer.Typer(help="Give or take prepaid credits.", no_args_is_help=True)


async def grant_at_once(bus: "Bus", request: GrantCredits) -> GrantedCredits:
    """Returns once the gate obeys it, with the gate's own balance."""
    try:
        granted = await ask(bus, request)
    except Unavailable as error:
        advice = "It may have been granted: see `keytoll accounts show` before you run this again."
        raise Unavailable(f"{error}\n{advice}") from None
    try:
        await bus.request(ApplyGrants(grants=granted.grants))
        live = await bus.request(ReadLiveUsage(account_id=granted.account_id))
    except Refused:
        raise Unavailable(
            f"{granted.grant.id} is stored, so do not run this again. No gateway has confirmed "
            "it: it takes effect once the gateway and Redis are back."
        ) from None
    return granted.model_copy(update={"balance": live.balance.units})


# Or a negative number would be read as an option.
@app.command(context_settings={"ignore_unknown_options": True})
def grant(
    account: Account,
    units: Annotated[
        int, typer.Argument(min=-MAX_UNITS, max=MAX_UNITS, help="A negative number takes credits.")
    ],
    reason: Reason = None,
    as_json: AsJson = False,
    directory: SandboxDir = None,
) -> None:
    """Give an account credits that never expire, or take some, at once."""
    if units == 0:
        raise typer.BadParameter("UNITS cannot be 0.")
    request = GrantCredits(account=account, units=units, reason=reason)
    granted = on_bus(directory, lambda bus: grant_at_once(bus, request))
    if as_json:
        display.print_json(
            {
                "account_id": granted.account_id,
                "grant_id": granted.grant.id,
                "units": units,
                "balance": granted.balance,
            }
        )
    else:
        display.print_fields(
            {
                "Account": granted.account_id,
                "Address": granted.email,
                "Granted" if units > 0 else "Taken": f"{abs(units):,}",
                "Balance": f"{granted.balance:,}",
            }
        )
    if not granted.usable:
        display.warn("The account's tier has no monthly quota, so its calls never use credits.")
