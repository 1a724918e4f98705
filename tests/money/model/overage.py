"""When overage goes on an invoice of its own, and what happens if it cannot."""

from datetime import timedelta

from tests.money.model.plans import MINIMUM_CHARGE


def bill(account):
    account.meter.bill()
    account.unbillable = 0


def settle(account, waiting=None):
    """`waiting` is what is billed already, and not on any invoice that will be collected."""
    if waiting is None:
        waiting = account.books.pending_overage
    if account.card is None:
        account.unbillable = account.meter.owed
        if account.in_stripe:  # which rations reads
            account.next_try = account.now + timedelta(days=1)
        if not account.unbillable:
            account.meter.unsettled_months.clear()
    elif account.meter.owed + waiting >= MINIMUM_CHARGE:
        bill(account)
    else:
        account.unbillable = 0
        if account.paying is None:
            account.meter.unsettled_months.clear()


def reconcile(account):
    """With no renewal to take it, it is billed monthly, or at once if nothing more can accrue."""
    months = account.meter.unsettled_months
    if account.paying or not months or (account.next_try and account.now < account.next_try):
        return
    served = account.assigned and not account.suspended
    month = account.now.date().replace(day=1)
    left_over = account.meter.owed_before(month) + account.books.pending_overage
    if (min(months) < month and left_over > 0) or (account.last_tier and not served):
        settle(account)
