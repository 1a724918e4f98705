"""The customer's moves with packs."""

from tests.money.model.credits import orders
from tests.money.model.customer import ACCEPTED, DECLINED
from tests.money.model.moves import move, need
from tests.money.model.plans import PACKS

_PAY = f"{DECLINED}, pay"  # with a page to pay on


@move(16, PACKS)
def buy(account, pack):
    """POST /v1/account/credits"""
    need(account.exists)
    if refusal := orders.refusal(account):
        return refusal
    if orders.card_on_file(account) is None:
        account.in_stripe = account.could_be_billed = True
        return _PAY
    if account.packs.waiting_for("bank", "card"):
        return _PAY
    earlier = [each for each in account.packs.waiting_for("holder", "card") if each.pack == pack]
    order = earlier[0] if earlier else orders.invoice(account, pack, "card")
    if orders.charge(account, order):
        return f"201 balance {account.balance}"
    return _PAY if order in account.packs.waiting else DECLINED


@move(6, PACKS)
def buy_by_checkout(account, pack):
    return _check_out(account, pack, "good")


@move(3, PACKS)
def buy_by_debit(account, pack):
    return _check_out(account, pack, "bank")


def _check_out(account, pack, method):
    need(account.exists)
    if refusal := orders.refusal(account):
        return refusal
    account.card, account.newest_card = account.card or method, method
    order = orders.new_order(account, pack, "checkout")
    if method == "bank":
        order.waits_for = method
        account.packs.waiting.append(order)
    else:
        orders.grant(account, order)
    return ACCEPTED


@move(40)
def pay_for_pack(account):
    """On the page that the latest 402 for a card's holder led to."""
    orders.grant(account, need(account.packs.waiting_for("holder", "card"))[-1])
    return ACCEPTED


@move(7, (*PACKS, "mini", "off"))
def auto_top_up(account, pack):
    packs = account.packs
    need(account.exists and not account.suspended and (packs.top_up or pack != "off"))
    if pack == "off":
        packs.top_up = None
        return "200"
    if refusal := orders.refusal(account):
        return refusal
    packs.top_up, packs.failures, packs.has_set_top_up = pack, 0, True
    orders.top_up_if_due(account)
    return "200"
