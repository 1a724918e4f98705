"""An account: its one id, its owner's view of it, and changes to what it may do."""

from keytoll_accounts import audit, callers, keyring, standing
from keytoll_accounts.app import App
from keytoll_accounts.callers import Actor
from keytoll_accounts.records import Account
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.handlers import atomic, handler
from keytoll_chassis.money import format_micros
from keytoll_contracts.access import Grants
from keytoll_contracts.accounts import (
    AccountOpened,
    ChangedAccount,
    Identify,
    Identity,
    Reservation,
    ReserveAccount,
    SetSpendCap,
)
from keytoll_contracts.keys import GrantsChanged


async def reserve_id(app: App, email: str) -> str:
    fresh = {"$setOnInsert": {"account_id": clock.new_id("acct")}}
    address = await app.addresses.modify({"_id": email}, fresh, upsert=True)
    assert address
    return address.account_id


def grants_of(app: App, account: Account) -> Grants:
    return Grants(accounts=[standing.account_grant(account, app.config)])


async def save(app: App, account: Account) -> ChangedAccount:
    """Stores a new version, and tells the gate."""
    account.version += 1
    account.last_plan = standing.plan_of(account, app.config)
    await app.accounts.save(account)
    grants = grants_of(app, account)
    app.store.emit(GrantsChanged(grants=grants))
    return ChangedAccount(account=standing.account_view(account, app.config), grants=grants)


async def note_opened(app: App, account: Account, actor: Actor) -> None:
    tier = standing.tier_of(account)
    await audit.note(app, account, actor, "account.opened", tier=tier)
    app.store.emit(AccountOpened(account_id=account.id, email=account.email, tier=tier))


@handler
async def reserve_account(app: App, request: ReserveAccount) -> Reservation:
    account_id = await reserve_id(app, request.email)
    account = await app.accounts.get(account_id)
    return Reservation(account_id=account_id, status=account and standing.status_of(account))


@handler
async def identify(app: App, request: Identify) -> Identity:
    caller = await callers.identify(app, request.credential)
    if request.email not in (None, caller.account.email):
        raise Refused("authentication_required")
    if request.to_manage:
        caller.require_unrestricted()
        caller.require_unsuspended()
    live = await keyring.live_keys(app, caller.account)
    shown = caller.key or next(iter(live), None)
    return Identity(
        account=standing.account_view(caller.account, app.config),
        key_prefix=shown.prefix if shown else None,
        unproven_keys=sum(key.unproven for key in live),
        signup_review_due=caller.account.signup_review_due,
    )


@atomic
async def set_spend_cap(app: App, request: SetSpendCap) -> ChangedAccount:
    caller = await callers.identify(app, request.credential)
    caller.require_unrestricted()
    caller.require_unsuspended()
    caller.account.spend_cap_micros = request.micros
    amount = None if request.micros is None else format_micros(request.micros)
    await audit.note(app, caller.account, caller.actor, "spend_cap.set", amount=amount)
    return await save(app, caller.account)
