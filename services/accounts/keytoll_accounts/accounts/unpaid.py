"""Forgetting the email address of someone who began to buy and never paid."""

from datetime import datetime, timedelta

from keytoll_accounts.accounts.records import ReservedEmail
from keytoll_accounts.app import App
from keytoll_chassis import clock
from keytoll_contracts.billing import ForgetUnpaid

_PAGE = 200


def kept_until(app: App) -> datetime:
    checkout = app.config.checkout
    return clock.now() + timedelta(seconds=checkout.lifetime_seconds + checkout.keep_unpaid_seconds)


async def forget_expired(app: App) -> None:
    await app.bus.wait_connected()  # a failed try postpones its email for days
    while expired := await app.reserved_emails.expired(clock.now(), _PAGE):
        accounts = await app.accounts.by_ids([each.account_id for each in expired])
        opened = {account.id for account in accounts}
        await app.reserved_emails.keep_forever(
            [each.id for each in expired if each.account_id in opened]
        )
        for each in expired:
            if each.account_id not in opened:
                await _forget(app, each)


async def _forget(app: App, reserved: ReservedEmail) -> None:
    """Billing goes first, as only it knows whether a payment is under way."""
    # Postpone first, so that no other replica asks too, and a failure holds up no other email.
    until = kept_until(app)
    if not await app.reserved_emails.postpone(reserved, until):
        return
    if reserved.expires_at is None:
        return  # its age is not known, so its checkout may be minutes old
    if not (await app.bus.request(ForgetUnpaid(account_id=reserved.account_id))).forgotten:
        return

    async def delete() -> None:
        if await app.accounts.get(reserved.account_id) is None:
            # A new checkout, or an operator who is making the account, changes the expiry.
            await app.reserved_emails.delete_if_unchanged(reserved.id, until)

    await app.store.transact(delete)
