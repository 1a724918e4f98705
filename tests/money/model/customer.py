"""The customer's moves."""

from itertools import groupby

from tests.money.model import access, lifecycle
from tests.money.model.credits import orders
from tests.money.model.moves import move, need
from tests.money.model.plans import FEES, JOB_COST, JOB_MAX_COST, MINIMUM_CHARGE, PAID, SOLD, TIERS
from tests.money.model.seller import open_invoice

DECLINED = "402 card_declined"
INACTIVE = "402 subscription_inactive"
FORBIDDEN = "403 forbidden"
# What Stripe's pages answer
ACCEPTED, REFUSED, NOT_CHARGED = "303", "400", "402"


@move(12)
def signup(account):
    need(not account.exists and account.subscription is None)
    account.card = account.default_card = "good"
    lifecycle.start(account, "free")
    return "201"


@move(5, PAID)
def checkout(account, tier):
    return _check_out(account, tier, "good")


@move(2, PAID)
def checkout_by_debit(account, tier):
    return _check_out(account, tier, "bank")


def _check_out(account, tier, method):
    need(account.exists or account.subscription is None)
    if account.suspended:
        return FORBIDDEN
    if account.subscription:
        return "200 active"
    account.card = account.newest_card = method
    lifecycle.start(account, tier, by_checkout=True)
    return ACCEPTED


@move(14, (2, 5, 9, 16))
def calls(account, count):
    # A top-up that one of them set off would race the rest.
    need(account.exists and (count == "1" or not account.packs.top_up))
    return runs([_call(account) for _ in range(int(count))])


def runs(answers):
    return ", ".join(f"{len(list(run))} x {answer}" for answer, run in groupby(answers))


def _call(account):
    if refusal := _refusal(account, 1):
        return refusal
    settle(account, 1)
    return f"200 {account.tier}"


@move(12, (0, 1, 4, 7, 7, 30, "nothing", "nonsense", "error"))
def job(account, stated):
    """A call whose answer states its cost."""
    need(account.exists)
    return _refusal(account, JOB_COST) or _finish_job(account, _budget(account), stated)


@move(6, (1, 7))
def two_jobs(account, stated):
    """The second begins and ends while the first is under way."""
    need(account.exists and not account.packs.top_up)
    need(not _refusal(account, JOB_COST))
    budget, second = _budget(account), "429 rate_limited"
    if all(left >= 2 * JOB_MAX_COST for left in _room(account).values()):
        second = _finish_job(account, JOB_MAX_COST, stated)
    return f"{second}; {_finish_job(account, budget, stated)}"


def _room(account):
    return account.meter.room(account.limits, account.now)


def _budget(account):
    return min(JOB_MAX_COST, *_room(account).values())


def _finish_job(account, budget, stated):
    """What is stated is charged, even above the budget."""
    if stated == "error":
        return "500"
    cost = min(int(stated), JOB_MAX_COST) if stated.isdigit() else JOB_COST
    settle(account, cost)
    return f"200 budget {budget} cost {cost}"


def settle(account, units):
    account.meter.charge(account.limits, account.now, units)
    orders.top_up_if_due(account)


def _refusal(account, cost):
    status, served = access.status(account)
    if status == "suspended":
        return FORBIDDEN
    if not served:
        return INACTIVE
    for refusal, left in _room(account).items():
        if left < cost:
            orders.top_up_if_due(account)
            return refusal
    return None


@move(3, (0, 45, 150, "none"))
def spend_cap(account, cents):
    need(account.exists)
    if account.suspended:
        return FORBIDDEN
    account.meter.cap = None
    if cents != "none":
        account.meter.cap = int(cents)
    return "200"


@move(20, (*SOLD, *SOLD, "deal"))
def tier(account, wanted):
    """POST /v1/account/tier"""
    need(account.exists)
    subscription = account.subscription
    if account.suspended:
        return FORBIDDEN
    if account.paying and wanted == subscription.tier:
        if account.assigned:
            return FORBIDDEN
        _take_back_plans(subscription)
        return "200 unchanged"
    if not TIERS[wanted].self_serve:
        return "422 validation_error"
    if subscription is None:
        return _restart(account, wanted)
    if not subscription.settled or (subscription.awaits_payment and not account.assigned):
        return INACTIVE
    if access.plan_changes(account) == "none":
        return FORBIDDEN
    need(not subscription.upgrade or subscription.upgrade.held)
    if FEES[wanted] < FEES[subscription.tier]:
        _take_back_plans(subscription)
        subscription.downgrade = wanted
        return "200 scheduled"
    if access.is_overdue(account):
        return INACTIVE
    return _upgrade(account, wanted)


def _take_back_plans(subscription):
    subscription.downgrade, subscription.cancelling = None, False
    if subscription.upgrade and subscription.upgrade.held:
        subscription.upgrade = None


def _must_be_charged(account, fee):
    books = account.books
    return fee + books.pending_fee + books.pending_overage - books.credit >= MINIMUM_CHARGE


def _restart(account, wanted):
    card = account.default_card or account.newest_card
    charged = _must_be_charged(account, lifecycle.first_fee(wanted, account.now))
    if card is None or (charged and card in ("declining", "holder")):
        return DECLINED
    account.card = card
    lifecycle.start(account, wanted)
    if charged and card == "bank":
        return INACTIVE  # until the debit clears
    return "200 restarted"


def _upgrade(account, wanted):
    subscription = account.subscription
    subscription.upgrade = None
    charged_to = None
    if _must_be_charged(account, lifecycle.proration(account, wanted)):
        charged_to = not subscription.sends_invoices and account.card
    if charged_to == "holder":
        lifecycle.invoice_upgrade(account, wanted, held=True)
    if charged_to in ("declining", "holder"):
        return DECLINED
    _take_back_plans(subscription)
    lifecycle.invoice_upgrade(account, wanted)
    if charged_to == "bank":
        return INACTIVE
    return "200 changed"


def _open_portal(account):
    account.in_stripe, account.next_try = True, None
    if account.suspended and account.paying:
        account.paying.downgrade = None  # its schedule would keep them from cancelling


@move(8, SOLD)
def portal_switch(account, wanted):
    subscription = need(account.paying)
    need(wanted != subscription.price and not subscription.upgrade)
    _open_portal(account)
    if account.suspended or access.is_overdue(account) or access.plan_changes(account) != "portal":
        return REFUSED
    charged = _must_be_charged(account, lifecycle.proration(account, wanted))
    if charged and account.card == "declining":
        return NOT_CHARGED
    if FEES[wanted] < FEES[subscription.tier]:
        need(subscription.invoiced_rate == subscription.rate)
        # Pending items use up the credit, and then charging it back needs a card that works.
        need(account.card == "good" or not _must_be_charged(account, 0))
        subscription.downgrade, subscription.cancelling = wanted, False
        return ACCEPTED
    subscription.cancelling = False
    lifecycle.invoice_upgrade(account, wanted)
    return ACCEPTED


@move(3)
def portal_cancel(account):
    subscription = need(account.paying)
    need(not subscription.ends_at and not subscription.cancelling)
    _open_portal(account)
    if subscription.downgrade or subscription.next_price:
        return REFUSED  # Stripe locks the portal while a change is scheduled
    subscription.cancelling = True
    return ACCEPTED


@move(15)
def portal_resume(account):
    subscription = need(account.paying)
    need(subscription.cancelling and not account.suspended)
    subscription.cancelling = False
    return ACCEPTED


@move(12, ("good", "declining", "declining", "declining", "holder", "bank"))
def portal_card(account, card):
    need(account.exists and card != account.card)
    _open_portal(account)
    if account.suspended:
        return REFUSED
    account.card = account.default_card = card
    account.could_be_billed = True
    return ACCEPTED


@move(15)
def portal_pay(account):
    need(account.exists and not account.suspended and account.card in ("good", "declining"))
    need(account.card == account.default_card and open_invoice(account, "oldest"))
    need(not any(invoice.processing for invoice in account.books.invoices))
    need(not account.packs.waiting)
    _open_portal(account)
    if account.card == "declining":
        return NOT_CHARGED
    return ACCEPTED


@move(25, ("oldest", "newest"))
def pay_invoice(account, which):
    """On the invoice's own page, with a card that works and is not saved."""
    open_invoice(account, which)
    return ACCEPTED
