"""How a subscription starts, changes, renews and ends, and what each of those costs."""

from tests.money.model import access, overage
from tests.money.model.months import months_later, next_first
from tests.money.model.plans import CHECKOUT_LIFETIME, FEES, MINIMUM_CHARGE, TIERS
from tests.money.model.state import Subscription, Upgrade


def _new_subscription(tier, now, prorated=True):
    if TIERS[tier].monthly_calls is None or not prorated:
        return Subscription(tier, tier, months_later(now, 1), now.day, invoiced_rate=FEES[tier])
    return Subscription(tier, tier, next_first(now), 1, invoiced_rate=FEES[tier])


def first_fee(tier, now):
    return FEES[tier] * _new_subscription(tier, now).share_left(now)


def _charge(account, monthly, share=1):
    account.fees += monthly * share
    if 0 < share < 1:
        account.prorated = True


def start(account, tier, *, by_checkout=False):
    subscription = _new_subscription(tier, account.now)
    last_fee = FEES[tier] * subscription.share_left(account.now + CHECKOUT_LIFETIME)
    if by_checkout and last_fee <= MINIMUM_CHARGE:
        # Checkout refuses so small a sum. A whole month is charged, and most credited on the 1st.
        subscription = _new_subscription(tier, account.now, prorated=False)
    _charge(account, FEES[tier], subscription.share_left(account.now))
    account.subscription, subscription.settled = subscription, False
    account.in_stripe = True


def _begin_serving(account):
    if not account.could_be_billed and account.meter.owed:
        account.meter.waive(account.meter.owed)
        account.events.add(("overage_waived", None))
        account.unbillable = 0
    account.subscription.settled = account.could_be_billed = account.exists = True
    account.assigned = None


def proration(account, price):
    """What the rest of the period costs more at another price."""
    subscription = account.subscription
    more = subscription.rate_at(price) - subscription.invoiced_rate
    return more * subscription.share_left(account.now)


def _charge_proration(account, price):
    account.fees += proration(account, price)
    account.prorated = True


def set_price(subscription, price):
    subscription.price = price
    if price in TIERS:
        subscription.tier = price


def prorate(account, price):
    subscription = account.subscription
    _charge_proration(account, price)
    set_price(subscription, price)
    subscription.invoiced_rate = subscription.rate


def invoice_upgrade(account, tier, *, held=False):
    """The tier follows once `read_books` finds the invoice paid."""
    subscription = account.subscription
    subscription.upgrade = Upgrade(tier, subscription.tier, subscription.price, held)
    _charge_proration(account, tier)
    if not held:
        subscription.price = tier
        subscription.invoiced_rate = subscription.rate


def uninvoiced_overage(account):
    """What is pending, or on an invoice that the subscription's end leaves uncollected."""
    subscription, books = account.subscription, account.books
    lost = [i for i in books.invoices if i.status == "draft" and i.subscription in books.live]
    if subscription and subscription.upgrade and subscription.upgrade.held:
        lost.append(books.get(subscription.upgrade.invoice))
    return books.pending_overage + sum(invoice.overage for invoice in lost)


def end(account, waiting=None):
    if waiting is None:
        waiting = uninvoiced_overage(account)
    if account.paying:
        account.last_tier = account.paying.tier
    elif account.subscription:
        account.never_served.add(account.subscription.id)
    account.subscription = None
    overage.settle(account, waiting)


def pass_time(account, now):
    while subscription := account.subscription:
        first = subscription.settled and access.moves_to_first(account)
        moment = min(subscription.period_end, first or subscription.period_end)
        if moment > now:
            break
        account.now = moment
        if subscription.cancelling or (subscription.ends_at and subscription.ends_at <= moment):
            end(account)
        else:
            _renew(account, subscription, ends_period=not first or first == moment)
    account.now = now


def _renew(account, subscription, ends_period):
    """For the customer, a period that moves to the 1st does not end before then."""
    invoiced = subscription.invoiced_rate + subscription.invoiced_add_on
    _charge(account, -invoiced, subscription.share_left(account.now))
    if account.now != subscription.period_end:
        subscription.renews_on = 1
    subscription.period_end = months_later(account.now, 1, subscription.renews_on)
    subscription.upgrade = None
    set_price(subscription, subscription.price)
    if ends_period and (price := subscription.downgrade or subscription.next_price):
        set_price(subscription, price)
        subscription.downgrade = subscription.next_price = None
    subscription.invoiced_rate = subscription.rate
    subscription.invoiced_add_on = subscription.add_on_rate
    _charge(account, subscription.rate + subscription.add_on_rate)
    subscription.overage_waits = bool(subscription.paused)
    if subscription.settled and not subscription.paused:
        overage.bill(account)


def read_books(account, books):
    """Follows what became of the invoices. Returns the fees that were charged meanwhile."""
    earlier, account.books = account.books, books
    subscription = account.subscription
    if subscription and subscription.id is None and books.live:
        subscription.id = books.live[-1]
    for invoice in books.invoices:
        before = earlier.get(invoice.id)
        voided = before and before.status != "void" and invoice.status == "void"
        if voided and invoice.kind in ("renewal", "other"):
            account.meter.forgive(invoice.overage)
        if not before and subscription and subscription.paused and invoice.kind == "renewal":
            subscription.excused.add(invoice.id)
    if subscription and subscription.upgrade:
        _follow_upgrade(account, subscription, subscription.upgrade)
    if subscription and not subscription.settled:
        _follow_first_payment(account)
    if account.paying:
        _follow_renewals(account, account.paying)
    return books.fees_since(earlier)


def _follow_renewals(account, subscription):
    """One that comes while the account is overdue gets no benefit of the doubt."""
    status, _ = access.payment_status(account)
    if status == "unpaid":  # which it stays until every debt is gone
        subscription.given_up.update(each.id for each in access.late_renewals(account)[2])
    # Stripe gives up on the next renewal too if the last is paid late, but not if it is voided.
    finalized = [each.status for each in account.invoices("renewal") if each.status != "draft"]
    starts_afresh = status != "unpaid" and finalized[-1:] == ["void"]
    for invoice in account.invoices("renewal"):
        if invoice.status == "draft" and starts_afresh:
            subscription.given_up.discard(invoice.id)
        elif status == "unpaid" and invoice.status == "draft" and not invoice.collecting:
            subscription.given_up.add(invoice.id)
        if invoice.processing and (status != "active" or invoice.id in subscription.given_up):
            subscription.doubted.add(invoice.id)


def _follow_upgrade(account, subscription, upgrade):
    changes = account.invoices("change")
    if not changes:
        return
    upgrade.invoice = upgrade.invoice or changes[-1].id
    invoice = account.books.get(upgrade.invoice)
    subscription.tier = upgrade.old_tier
    if invoice.status == "paid":
        set_price(subscription, upgrade.tier)
        subscription.invoiced_rate, subscription.upgrade = subscription.rate, None
        if upgrade.held:
            subscription.downgrade, subscription.cancelling = None, False
    elif invoice.status == "void":
        subscription.price, subscription.upgrade = upgrade.old_price, None
        if not upgrade.held:
            subscription.invoiced_rate = subscription.rate
    elif invoice.status == "open" and invoice.due_at and account.now < invoice.due_at:
        subscription.tier = upgrade.tier


def _follow_first_payment(account):
    paid_later = any(invoice.paid for invoice in account.invoices("renewal"))
    for invoice in account.invoices("first"):
        if invoice.status == "paid" or paid_later:
            _begin_serving(account)
        elif not invoice.processing:
            account.never_served.add(account.subscription.id)
            account.subscription = None
            if invoice.overage:
                overage.settle(account, invoice.overage)
