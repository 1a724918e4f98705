"""What a change of the account means for its credits. They stay, whatever changes."""

from datetime import datetime
from typing import NamedTuple

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.app import App
from keytoll_accounts.credits import auto_top_up, ledger
from keytoll_accounts.notices import sending as notices
from keytoll_accounts.plans.registry import Plans
from keytoll_accounts.sign_in.principals import STRIPE
from keytoll_catalog.packs import can_use_credits
from keytoll_contracts import mails


class EndOfUse(NamedTuple):
    tier: str | None  # that has no monthly quota, or None for a cancellation
    planned_for: datetime | None  # None if it has happened


def end_of_use(account: Account, plans: Plans) -> EndOfUse | None:
    """What keeps the account from using credits, now or once a planned change takes effect."""
    subscription = None if account.assignment else account.subscription
    if subscription and subscription.status == "cancelled":
        return EndOfUse(None, None)
    if not can_use_credits(access_rules.limits_of(account, plans)):
        return EndOfUse(access_rules.tier_of(account), None)
    if subscription and subscription.cancel_at:
        return EndOfUse(None, subscription.cancel_at)
    if subscription and subscription.next_tier:
        plan = plans.known(subscription.next_tier)
        if plan and not can_use_credits(plan.limits):
            return EndOfUse(subscription.next_tier, subscription.period_end)
    return None


async def follow(app: App, before: Account, account: Account) -> None:
    if account.signup_disowned_at and not before.signup_disowned_at:
        # A stranger may have turned it on, and the next card will be the owner's.
        wallet = await app.wallets.get(account.id)
        if await auto_top_up.turn_off(app, account, wallet, STRIPE, "signup_disowned"):
            await app.wallets.save(wallet)
    end = end_of_use(account, app.plans)
    if end is None or end_of_use(before, app.plans) or account.closed:
        return
    balance = await ledger.balance(app, await app.wallets.get(account.id))
    if balance > 0:
        facts = mails.CreditsUnusable(balance=balance, tier=end.tier, planned_for=end.planned_for)
        notices.notify(app, account, facts)
