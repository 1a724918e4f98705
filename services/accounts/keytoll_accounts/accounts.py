"""An account: its one id, its owner's view of it, and changes to what it may do."""

from keytoll_accounts import audit, callers, keyring, proration, standing, unpaid
from keytoll_accounts.app import App
from keytoll_accounts.callers import STRIPE, Actor
from keytoll_accounts.records import Account
from keytoll_catalog.money import format_micros
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.handlers import atomic, handler
from keytoll_contracts.access import Grants, Limits
from keytoll_contracts.accounts import (
    AccountOpened,
    ChangedAccount,
    FindAccounts,
    FoundAccounts,
    Identify,
    Identity,
    Reservation,
    ReserveAccount,
    SetSpendCap,
)
from keytoll_contracts.billing import ReviewCustomer
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import GrantsChanged


async def reserve_id(app: App, email: str) -> str:
    fresh = {
        "$setOnInsert": {"account_id": new_id("acct")},
        "$max": {"expires_at": unpaid.kept_until(app)},
    }
    address = await app.addresses.modify({"_id": email}, fresh, upsert=True)
    assert address
    return address.account_id


def grants_of(app: App, account: Account) -> Grants:
    return Grants(accounts=[standing.account_grant(account, app.plans)])


async def end_own_limits(app: App, account: Account, old_tier: str, actor: Actor) -> list[str]:
    """Limits that an operator set end with their tier. Returns the names of those that ended."""
    own = account.own_limits.model_dump(exclude_none=True)
    if not own or standing.tier_of(account) == old_tier:
        return []
    account.own_limits = Limits()
    await audit.note(app, account, actor, "limits.ended", tier=old_tier, **own)
    return list(own)


async def save(app: App, account: Account, *, keep_own_limits: bool = False) -> ChangedAccount:
    """Stores a new version, and tells the gate.

    `keep_own_limits` is for a caller that sets the tier and its limits together.
    """
    if before := await app.accounts.get(account.id):
        old_quota = standing.limits_of(before, app.plans).monthly_calls
        account.tier_since, account.earlier_quotas = proration.periods_after(
            before, account, old_quota, clock.now()
        )
        if not keep_own_limits:
            await end_own_limits(app, account, standing.tier_of(before), STRIPE)
        if _what_billing_follows(before) != _what_billing_follows(account):
            app.store.emit(ReviewCustomer(account_id=account.id))
    account.version += 1
    account.last_plan = app.plans.known(standing.tier_of(account)) or account.last_plan
    await app.accounts.save(account)
    grants = grants_of(app, account)
    app.store.emit(GrantsChanged(grants=grants))
    return ChangedAccount(account=standing.account_view(account, app.plans), grants=grants)


def _what_billing_follows(account: Account) -> tuple[object, ...]:
    return account.assignment, account.suspended, account.signup_disowned_at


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
async def find_accounts(app: App, request: FindAccounts) -> FoundAccounts:
    found = await app.accounts.find({"_id": {"$in": request.account_ids}})
    return FoundAccounts(accounts=[standing.account_view(each, app.plans) for each in found])


@handler
async def identify(app: App, request: Identify) -> Identity:
    caller = await callers.identify(app, request.credential)
    if request.email not in (None, caller.account.email):
        raise Refused(ErrorCode.AUTHENTICATION_REQUIRED)
    if request.to_manage:
        caller.require_unrestricted()
        caller.require_unsuspended()
    live = await keyring.live_keys(app, caller.account)
    shown = caller.key or next(iter(live), None)
    return Identity(
        account=standing.account_view(caller.account, app.plans),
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
