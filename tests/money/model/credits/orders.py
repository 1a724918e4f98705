"""How a pack is charged, granted and taken back."""

from tests.money.model import access
from tests.money.model.credits.state import Order
from tests.money.model.plans import (
    HOLDER_TIME,
    MINIMUM_CHARGE,
    PACKS,
    TOP_UP_BELOW,
    TOP_UP_LIMIT,
    TOP_UP_TRIES,
)


def refusal(account):
    """Why it may not buy, if it may not."""
    status, _ = access.status(account)
    if status in ("unpaid", "cancelled"):
        return "402 subscription_inactive"
    if status == "suspended" or account.limits.monthly_calls is None:
        return "403 forbidden"
    return None


def card_on_file(account):
    if account.paying:
        return account.card
    return account.default_card or account.newest_card


def new_order(account, pack, way):
    account.in_stripe = account.could_be_billed = True
    return Order(pack, way, account.now.date().replace(day=1), charged=PACKS[pack].price)


def invoice(account, pack, way):
    """Stripe sets the customer's balance against any invoice that it finalizes."""
    order = new_order(account, pack, way)
    order.charged -= account.books.credit
    if order.charged < MINIMUM_CHARGE:
        order.charged = 0
    return order


def charge(account, order):
    """Returns whether it was paid. If not, it may be among those that are waiting."""
    card = card_on_file(account)
    _stop_waiting(account, order)
    if card == "good" or not order.charged:
        grant(account, order)
        return True
    if card == "bank" or (card == "holder" and order.way == "card"):
        order.waits_for, order.until = card, account.now + HOLDER_TIME
        account.packs.waiting.append(order)
    else:
        fail(account, order)
    return False


def grant(account, order):
    pack = PACKS[order.pack]
    _stop_waiting(account, order)
    order.grant = account.meter.wallet.add(pack.units, account.now, pack.lasts)
    account.packs.paid.append(order)
    if order.way == "automatic":
        account.packs.failures = 0


def fail(account, order):
    _stop_waiting(account, order)
    if order.way == "automatic":
        account.packs.topped_up[order.month] -= PACKS[order.pack].price
        _count_failure(account.packs)


def _stop_waiting(account, order):
    account.packs.waiting = [each for each in account.packs.waiting if each is not order]


def _count_failure(packs):
    packs.failures += 1
    if packs.failures >= TOP_UP_TRIES:
        packs.top_up = None


def pass_time(account):
    for order in account.packs.waiting_for("holder", "card"):
        if order.until <= account.now:
            fail(account, order)


def top_up_if_due(account):
    """For when it is set, and when a call settles or is refused for money."""
    packs, month = account.packs, account.now.date().replace(day=1)
    if packs.top_up is None or refusal(account) or packs.waiting_for("bank", "automatic"):
        return
    price = PACKS[packs.top_up].price
    if account.balance >= TOP_UP_BELOW or packs.topped_up[month] + price > TOP_UP_LIMIT:
        return
    if card_on_file(account) is None:
        _count_failure(packs)
        return
    packs.topped_up[month] += price
    charge(account, invoice(account, packs.top_up, "automatic"))


def follow_reversals(account, order):
    """Takes back, or restores, the share of the price that the seller no longer has."""
    pack, wallet = PACKS[order.pack], account.meter.wallet
    gone = sum(order.refunds)
    if order.dispute in ("open", "lost"):
        gone += order.charged
    share = pack.units * min(gone, pack.price) // pack.price
    if share > order.taken_back:
        wallet.take_back(order.grant, share - order.taken_back, account.now)
    else:
        wallet.restore(order.grant, order.taken_back - share, account.now)
    order.taken_back = share
