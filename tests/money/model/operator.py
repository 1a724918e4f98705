"""The operator's moves."""

from tests.money.model import customer, notices
from tests.money.model.moves import DONE, move, need
from tests.money.model.plans import TIERS


@move(4, ("small", "large", "deal", "daily", "prepaid", "prepaid"))
def create(account, tier):
    need(not account.exists and account.subscription is None)
    account.exists, account.assigned = True, tier
    return DONE


@move(2, TIERS)
def assign(account, tier):
    need(account.exists and account.subscription is account.paying)
    account.assigned = tier
    return DONE


@move(5)
def lift(account):
    need(account.assigned)
    if not account.paying and not account.last_tier:
        return "validation_error"  # it would have no tier
    account.assigned = None
    return DONE


@move(3, (0, 2, 25))
def own_quota(account, calls):
    need(account.exists and account.limits.monthly_calls is not None)
    account.own_quota = int(calls)
    return DONE


@move(6, (3, 12, -4, -15))
def grant(account, units):
    need(account.exists)
    if int(units) > 0:
        account.meter.wallet.add(int(units), account.now)
    else:
        account.meter.wallet.spend(-int(units), account.now)
    return DONE


@move(5, (3, 20))
def late_usage(account, units):
    """The work is done, so nothing refuses it. It is reported twice."""
    need(account.exists)
    customer.settle(account, int(units))
    return "counted, repeated"


@move(1)
def suspend(account):
    need(account.exists and not account.suspended)
    account.suspended = True
    return DONE


@move(12)
def resume(account):
    need(account.suspended)
    account.suspended = False
    return DONE


@move(4)
def mark_done(account):
    """Every notice that is open."""
    need(notices.open_kinds(account))
    account.meter.waive(account.unbillable)
    account.unbillable = 0
    account.done = notices.causes(account)
    return DONE
