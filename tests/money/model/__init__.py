"""A model of the money: from the moves made and the invoices paid, what Keytoll must do.

It is pure, and imports nothing of Keytoll's.
"""

from contextlib import contextmanager
from dataclasses import dataclass

from tests.money.model import access, customer, lifecycle, notices, operator, overage, seller
from tests.money.model.credits import bank, buyer, orders
from tests.money.model.moves import KINDS, Impossible
from tests.money.model.plans import PACKS
from tests.money.model.state import Account

__all__ = [
    "KINDS",
    "Account",
    "Impossible",
    "bank",
    "buyer",
    "customer",
    "operator",
    "overage",
    "seller",
]

# Stripe rounds each line of a proration, and takes its time a moment after the model does.
PRORATION_ROUNDING = 3


@dataclass(frozen=True)
class Difference:
    subject: str
    expected: object
    found: object

    def __str__(self):
        return f"{self.subject}: expected {self.expected}, found {self.found}"


@contextmanager
def _own_limits_end_with_their_tier(account):
    before = account.tier
    yield
    if account.tier != before:
        account.own_quota = None


def make_move(account, name, *arguments):
    """Returns the answer that the move must get, or raises Impossible."""
    with _own_limits_end_with_their_tier(account):
        answer = KINDS[name].rule(account, *arguments)
    _repay_debt(account)
    return answer


def _repay_debt(account):
    if account.exists and access.status(account)[1]:
        account.meter.repay_debt(account.limits, account.now)


def pass_time(account, now):
    with _own_limits_end_with_their_tier(account):
        lifecycle.pass_time(account, now)
    orders.pass_time(account)


def read_books(account, books, reconciled=False):
    """Takes in what Stripe now holds, and returns the ways in which that is wrong."""
    with _own_limits_end_with_their_tier(account):
        charged = lifecycle.read_books(account, books)
    if reconciled:
        overage.reconcile(account)
    owed = account.meter.owed
    _repay_debt(account)
    repaid = account.meter.owed - owed
    if books.overage == account.meter.billed + repaid:
        # A new tier's overage repays a debt as its renewal is made: that invoice may take it.
        account.meter.billed += repaid
    if account.never_served and not (books.has_customer or account.could_be_billed):
        # An address that never paid is deleted, at a time that no move decides.
        account.card = account.newest_card = None
        account.in_stripe = False
    account.done &= notices.causes(account)
    expected, rounding = account.fees, 0
    if account.prorated:
        rounding = PRORATION_ROUNDING
    account.fees, account.prorated = 0, False
    wrong = []
    if len(books.live) != len([each for each in [account.subscription] if each]):
        wrong.append(Difference("subscriptions", int(bool(account.subscription)), len(books.live)))
    if abs(charged - expected) > rounding:
        wrong.append(Difference("fees charged", round(expected), charged))
    if books.overage != account.meter.billed:
        wrong.append(Difference("overage billed", account.meter.billed, books.overage))
    paid = tuple(PACKS[order.pack].price for order in account.packs.paid)
    if books.paid_packs != paid:
        wrong.append(Difference("packs paid", paid, books.paid_packs))
    invoiced = len([order for order in account.packs.waiting if order.way != "checkout"])
    if books.open_packs != invoiced:
        wrong.append(Difference("packs open", invoiced, books.open_packs))
    return wrong


def view(account):
    """What the account's record must say."""
    said = {
        "tier": account.tier,
        "status": access.status(account)[0],
        "monthly quota": account.limits.monthly_calls,
        "balance": account.balance,
        "used this month": account.meter.month_calls[account.now.date().replace(day=1)],
    }
    if account.packs.has_set_top_up and not account.suspended:
        said["top-up"] = account.packs.top_up
    if subscription := account.paying:
        planned = subscription.downgrade or subscription.next_price
        said["next tier"] = None
        if planned not in ("custom", subscription.tier):
            said["next tier"] = planned
        said["period end"] = (access.moves_to_first(account) or subscription.period_end).date()
        if not access.is_overdue(account) and not account.suspended:
            said["plan changes"] = access.plan_changes(account)
    return said
