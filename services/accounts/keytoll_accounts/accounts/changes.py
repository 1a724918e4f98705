"""Opening and saving an account, and telling the gate and billing of it."""

from keytoll_accounts.accounts import access_rules, proration, unpaid
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.credits import account_changes as credit_changes
from keytoll_accounts.sign_in.principals import STRIPE, Actor
from keytoll_chassis import clock
from keytoll_contracts.access import Grants, Limits
from keytoll_contracts.accounts import AccountOpened, ChangedAccount
from keytoll_contracts.billing import ReviewCustomer
from keytoll_contracts.keys import GrantsChanged


async def reserve_id(app: App, email: str) -> str:
    return await app.reserved_emails.reserve(email, unpaid.kept_until(app))


def grants_of(app: App, account: Account) -> Grants:
    return Grants(accounts=[access_rules.account_grant(account, app.plans)])


async def end_own_limits(app: App, account: Account, old_tier: str, actor: Actor) -> list[str]:
    """Limits that an operator set end with their tier. Returns the names of those that ended."""
    own = account.own_limits.model_dump(exclude_none=True)
    if not own or access_rules.tier_of(account) == old_tier:
        return []
    account.own_limits = Limits()
    await trail.record(app, account, actor, "limits.ended", tier=old_tier, **own)
    return list(own)


async def save(app: App, account: Account, *, keep_own_limits: bool = False) -> ChangedAccount:
    """Stores a new version, and tells the gate.

    `keep_own_limits` is for a caller that sets the tier and its limits together.
    """
    before = await app.accounts.get(account.id)
    if before:
        old_quota = access_rules.limits_of(before, app.plans).monthly_calls
        proration.record_change(before, account, old_quota, clock.now(), app.plans.free_tiers)
        if not keep_own_limits:
            await end_own_limits(app, account, access_rules.tier_of(before), STRIPE)
        if _what_billing_follows(before) != _what_billing_follows(account):
            app.store.emit(ReviewCustomer(account_id=account.id))
        await credit_changes.follow(app, before, account)
    account.version += 1
    account.last_plan = app.plans.known(access_rules.tier_of(account)) or account.last_plan
    await app.accounts.save(account)
    grants = grants_of(app, account)
    app.store.emit(GrantsChanged(grants=grants))
    return ChangedAccount(account=access_rules.account_view(account, app.plans), grants=grants)


def _what_billing_follows(account: Account) -> tuple[object, ...]:
    return account.assignment, account.suspended, account.signup_disowned_at


async def record_opened(app: App, account: Account, actor: Actor) -> None:
    tier = access_rules.tier_of(account)
    await trail.record(app, account, actor, "account.opened", tier=tier)
    app.store.emit(AccountOpened(account_id=account.id, email=account.email, tier=tier))
