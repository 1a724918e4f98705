"""What the seller and the banks do with the payments for packs."""

from tests.money.model.credits import orders
from tests.money.model.moves import DONE, move, need

_ENDS = {"first": 0, "last": -1}


def place_of(account, which):
    """Of the first or the last payment that took money, among the paid orders."""
    places = [n for n, order in enumerate(account.packs.paid) if order.charged]
    return need(places)[_ENDS[which]]


def _payment(account, which):
    return account.packs.paid[place_of(account, which)]


def refundable(order):
    return order.charged - sum(order.refunds)


def _refund(account, order, cents):
    need(0 < cents <= refundable(order) and order.dispute in (None, "won"))
    order.refunds.append(cents)
    orders.follow_reversals(account, order)
    return DONE


@move(5, _ENDS)
def refund_pack(account, which):
    order = _payment(account, which)
    return _refund(account, order, refundable(order))


@move(5, _ENDS)
def refund_part(account, which):
    """70 cents."""
    return _refund(account, _payment(account, which), 70)


@move(10, _ENDS)
def refund_fails(account, which):
    """Its latest."""
    order = _payment(account, which)
    need(order.refunds).pop()
    orders.follow_reversals(account, order)
    return DONE


@move(5, _ENDS)
def dispute_pack(account, which):
    order = _payment(account, which)
    need(order.dispute is None and refundable(order))
    order.dispute, before = "open", order.taken_back
    orders.follow_reversals(account, order)
    if order.taken_back > before:
        account.packs.top_up = None  # or the card that was just disputed would be charged again
    return DONE


def disputed(account):
    return need([n for n, order in enumerate(account.packs.paid) if order.dispute == "open"])[0]


@move(14, ("won", "won", "lost"))
def dispute_ends(account, outcome):
    order = account.packs.paid[disputed(account)]
    order.dispute = outcome
    orders.follow_reversals(account, order)
    return DONE


def debit(account):
    """The oldest that is on its way."""
    return need(account.packs.waiting_for("bank", "card", "checkout", "automatic"))[0]


@move(30)
def pack_debit_clears(account):
    orders.grant(account, debit(account))
    return DONE


@move(15)
def pack_debit_bounces(account):
    orders.fail(account, debit(account))
    return DONE
