"""What an account or a key may do, from what is stored. Plain rules, with no I/O."""

from keytoll_accounts.accounts import proration
from keytoll_accounts.accounts.records import Account
from keytoll_accounts.plans.records import Plan
from keytoll_accounts.plans.registry import Plans
from keytoll_catalog.access import Access, access_of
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


def plan_changes_of(account: Account) -> PlanChanges:
    paid = account.subscription
    if paid is None:
        return "portal"
    if account.assignment and paid.status != "cancelled":
        return "none"  # a change in Stripe would be charged, and the assigned tier would stay
    return paid.plan_changes


def plan_of(account: Account, plans: Plans) -> Plan:
    if plan := plans.known(tier_of(account)):
        return plan
    if account.last_plan != Plan():  # an empty one was never filled in, and would be unlimited
        return account.last_plan
    return plans.fallback


def limits_of(account: Account, plans: Plans) -> Limits:
    own = account.own_limits.model_dump(exclude_none=True)
    return plan_of(account, plans).limits.model_copy(update=own)


def account_grant(account: Account, plans: Plans) -> AccountGrant:
    plan, status, paid = plan_of(account, plans), status_of(account), account.subscription
    limits, prorated = limits_of(account, plans), None
    if plans.prorate_quota and limits.monthly_calls:
        prorated = proration.prorated_quota(account, limits.monthly_calls, clock.now())
    return AccountGrant(
        account_id=account.id,
        version=account.version,
        tier=tier_of(account),
        status=status,
        grace_until=paid.grace_until if paid and status == "past_due" else None,
        subscribed=paid is not None and paid.status != "cancelled",
        limits=limits,
        prorated_quota=prorated,
        plans_digest=plans.digest,
        entitlements=plan.entitlements,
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
