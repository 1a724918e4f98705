"""Forgetting the email address of someone who began to buy and never paid."""

from datetime import datetime, timedelta

from keytoll_accounts.accounts.records import NEVER, ReservedEmail
from keytoll_accounts.app import App
from keytoll_chassis import clock
from keytoll_contracts.billing import ForgetUnpaid

_PAGE = 200


def kept_until(app: App) -> datetime:
    checkout = app.config.checkout
    return clock.now() + timedelta(seconds=checkout.lifetime_seconds + checkout.keep_unpaid_seconds)


async def forget_expired(app: App) -> None:
    await app.bus.wait_connected()  # a failed try puts its address off for days
    # Also those with no time: an import's, and those of release 0.1.
    expired = {"expires_at": {"$not": {"$gt": clock.now()}}}
    while True:
        addresses = await app.reserved_emails.find(expired, [("expires_at", 1)], _PAGE)
        if not addresses:
            return
        ids = [address.account_id for address in addresses]
        opened = {account.id for account in await app.accounts.find({"_id": {"$in": ids}})}
        for_good = [address.id for address in addresses if address.account_id in opened]
        await app.reserved_emails.update_all(
            {"_id": {"$in": for_good}}, {"$set": {"expires_at": NEVER}}
        )
        for address in addresses:
            if address.account_id not in opened:
                await _forget(app, address)


async def _forget(app: App, address: ReservedEmail) -> None:
    """Billing goes first, as only it knows whether a payment is under way."""
    # Put off before asking, so that no other replica asks, and a failure holds up no other address.
    until = kept_until(app)
    as_read = {"_id": address.id, "expires_at": address.expires_at}
    if not await app.reserved_emails.update(as_read, {"$set": {"expires_at": until}}):
        return
    if address.expires_at is None:
        return  # its checkout may be minutes old
    if not (await app.bus.request(ForgetUnpaid(account_id=address.account_id))).forgotten:
        return

    async def delete() -> None:
        if await app.accounts.get(address.account_id) is None:
            # A new checkout, or an operator who is making the account, has changed the time.
            await app.reserved_emails.delete({"_id": address.id, "expires_at": until})

    await app.store.transact(delete)
