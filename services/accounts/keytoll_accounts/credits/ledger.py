"""Adding to the ledger inside a transaction, and reading it."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta

from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.credits import rules
from keytoll_accounts.credits.records import Grant, Wallet
from keytoll_accounts.sign_in.principals import Actor
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_contracts.access import AccountCredits, Grants
from keytoll_contracts.credits import CreditsView
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import GrantsChanged

REMIND_AHEAD = timedelta(days=7)


async def balance(app: App, wallet: Wallet) -> int:
    """By the durable totals, which are about a second behind the gate's."""
    return rules.balance(wallet, await app.credit_grants.open_of([wallet.id]), clock.now())


async def for_the_gate(app: App, account_ids: Sequence[str]) -> list[AccountCredits]:
    wallets = await app.wallets.by_ids(account_ids)
    grants: dict[str, list[Grant]] = defaultdict(list)
    for grant in await app.credit_grants.open_of(list(wallets)):
        # One that was added between the two reads belongs to the next version.
        if grant.number <= wallets[grant.account_id].version:
            grants[grant.account_id].append(grant)
    return [rules.for_the_gate(wallet, grants[wallet.id]) for wallet in wallets.values()]


async def page(app: App, account_id: str, limit: int, after: str | None = None) -> CreditsView:
    before, now = None, clock.now()
    if after:
        last = await app.credit_grants.get(after)
        if last is None or last.account_id != account_id:
            raise Refused(ErrorCode.VALIDATION_ERROR, "after: Use a page's `next`.", "after")
        before = last.number
    wallet = await app.wallets.get(account_id)
    found = await app.credit_grants.newest(account_id, limit + 1, before)
    return CreditsView(
        balance=await balance(app, wallet),
        grants=[rules.grant_view(grant, now) for grant in found[:limit]],
        next=found[limit - 1].id if len(found) > limit else None,
        auto_top_up=rules.auto_top_up_state(wallet, now),
    )


async def add(
    app: App,
    account: Account,
    wallet: Wallet,
    grant: Grant,
    actor: Actor,
    reason: str | None = None,
) -> None:
    grant.number = wallet.version + 1
    if grant.expires_at:
        grant.remind_at = grant.expires_at - REMIND_AHEAD
    await trail.record(
        app,
        account,
        actor,
        "credits.granted" if grant.units >= 0 else "credits.taken",
        grant_id=grant.id,
        units=grant.units,
        source=grant.source,
        pack=grant.pack,
        reason=reason,
    )
    await save(app, wallet, grant, adds_credits=grant.units > 0)


async def save(app: App, wallet: Wallet, grant: Grant, adds_credits: bool) -> None:
    """Stores a new version of the account's credits, and tells the gate."""
    now = clock.now()
    grant.open, grant.review_at = True, now + rules.QUIET_FOR
    await app.credit_grants.save(grant)
    grants = await app.credit_grants.open_of([wallet.id])
    wallet.version += 1
    wallet.changed_at = now
    if adds_credits:
        wallet.filled_to, wallet.warned = rules.balance(wallet, grants, now), []
    await app.wallets.save(wallet)
    app.store.emit(GrantsChanged(grants=Grants(credits=[rules.for_the_gate(wallet, grants)])))


async def add_signup_credits(app: App, account: Account) -> None:
    """Once for each account, as the grant's id is made from the account's."""
    signup, grant_id = app.config.signup, f"signup_{account.id}"
    if signup is None or not signup.credits or await app.credit_grants.get(grant_id):
        return
    grant = Grant(
        id=grant_id,
        account_id=account.id,
        source="signup",
        units=signup.credits,
        created_at=clock.now(),
    )
    await add(app, account, await app.wallets.get(account.id), grant, Actor("operator"))
