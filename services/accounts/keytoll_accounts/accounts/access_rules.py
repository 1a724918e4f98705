"""What an account may do, from what is stored. Plain rules, with no I/O."""

from keytoll_accounts.accounts import proration
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.plans.records import Plan
from keytoll_accounts.plans.registry import Plans
from keytoll_catalog.access import Access, access_of
from keytoll_catalog.limits import overridden
from keytoll_catalog.plans import Catalog
from keytoll_catalog.upgrades import Quota, can_move_to_any, larger_tiers
from keytoll_chassis import clock
from keytoll_contracts.access import AccountGrant, Limits, PlanChanges, Status
from keytoll_contracts.accounts import AccountView


def _access(account: Account) -> Access:
    assigned = account.assignment.tier if account.assignment else None
    access = access_of(account.subscription, assigned, account.suspended)
    assert access, "An account is opened with a subscription or an assigned tier."
    return access


def tier_of(account: Account) -> str:
    return _access(account).tier


def status_of(account: Account) -> Status:
    return _access(account).status


def is_subscribed(account: Account) -> bool:
    return account.subscription is not None and account.subscription.status != "cancelled"


def plan_changes_of(account: Account) -> PlanChanges:
    subscription = account.subscription
    if subscription is None:
        return "portal"
    if account.assignment and subscription.status != "cancelled":
        return "none"  # a change in Stripe would be charged, and the assigned tier would stay
    return subscription.plan_changes


def plan_of(account: Account, plans: Plans) -> Plan:
    if plan := plans.known(tier_of(account)):
        return plan
    if account.last_plan != Plan():  # an empty one was never filled in, and would be unlimited
        return account.last_plan
    return plans.fallback


def limits_of(account: Account, plans: Plans) -> Limits:
    return overridden(plan_of(account, plans).limits, account.own_limits)


def can_upgrade(account: Account, plans: Plans, catalog: Catalog, quota: Quota) -> bool:
    """Whether its owner can buy a tier that allows more than this quota."""
    limits = limits_of(account, plans)
    calls = limits.daily_calls if quota == "day" else limits.monthly_calls
    larger = larger_tiers(catalog, tier_of(account), quota, calls)
    return can_move_to_any(catalog, larger, is_subscribed(account), plan_changes_of(account))


def account_grant(account: Account, plans: Plans) -> AccountGrant:
    status = status_of(account)
    limits = limits_of(account, plans)
    grace_until = None
    if account.subscription and status == "past_due":
        grace_until = account.subscription.grace_until
    prorated = None
    if plans.prorate_quota and limits.monthly_calls:
        prorated = proration.prorated_quota(
            account, limits.monthly_calls, clock.now(), plans.free_tiers
        )
    return AccountGrant(
        account_id=account.id,
        version=account.version,
        tier=tier_of(account),
        status=status,
        grace_until=grace_until,
        subscribed=is_subscribed(account),
        limits=limits,
        prorated_quota=prorated,
        plans_digest=plans.digest,
        entitlements=plan_of(account, plans).entitlements,
        spend_cap_micros=account.spend_cap_micros,
        plan_changes=plan_changes_of(account),
    )


def account_view(account: Account, plans: Plans) -> AccountView:
    return AccountView(
        email=account.email,
        name=account.name,
        created_at=account.created_at,
        grant=account_grant(account, plans),
        assigned=account.assignment is not None,
        subscription=account.subscription,
        signup_disowned_at=account.signup_disowned_at,
    )
