"""What the seller does in Stripe's dashboard, and what Stripe and the banks do."""

from tests.money.model import access, lifecycle, overage
from tests.money.model.months import months_later
from tests.money.model.moves import DONE, move, need
from tests.money.model.plans import FEES, SOLD


def _editable(account):
    subscription = need(account.paying)
    need(not subscription.upgrade and not subscription.seller_has_plans)
    return subscription


def _repriceable(account, price):
    subscription = _editable(account)
    need(price != subscription.price and not subscription.downgrade)
    return subscription


@move(4, ("custom", "custom", "custom", *FEES))
def set_price(account, price):
    """With no proration."""
    lifecycle.set_price(_repriceable(account, price), price)
    return DONE


@move(2, SOLD)
def prorate_price(account, price):
    """With prorations that wait for the next invoice."""
    _repriceable(account, price)
    lifecycle.prorate(account, price)
    return DONE


@move(4, SOLD)
def invoice_price(account, price):
    """With prorations that are invoiced at once."""
    subscription = _repriceable(account, price)
    need(not subscription.paused and not access.is_overdue(account))
    need(subscription.price != "custom" and subscription.invoiced_rate == subscription.rate)
    if FEES[price] < FEES[subscription.price]:
        need(not subscription.cancelling)
        subscription.downgrade = price
    else:
        lifecycle.invoice_upgrade(account, price)
    return DONE


@move(2)
def add_item(account):
    subscription = _editable(account)
    need(not subscription.add_on)
    subscription.add_on = True
    return DONE


@move(8)
def remove_item(account):
    subscription = _editable(account)
    need(subscription.add_on)
    subscription.add_on, subscription.invoiced_add_on = False, 0
    return DONE


@move(2, (1, 3))
def quantity(account, count):
    subscription = _editable(account)
    need(subscription.quantity != int(count))
    subscription.quantity = int(count)
    return DONE


@move(2)
def coupon(account):
    subscription = _editable(account)
    need(not subscription.coupon)
    subscription.coupon = True
    return DONE


@move(2, FEES)
def schedule_price(account, price):
    subscription = _repriceable(account, price)
    need(not subscription.cancelling)
    subscription.next_price = price
    account.default_card = account.card
    return DONE


@move(1)
def schedule_end(account):
    """After one more period."""
    subscription = _editable(account)
    need(not subscription.cancelling and not subscription.downgrade)
    subscription.ends_at = months_later(subscription.period_end, 1, subscription.renews_on)
    return DONE


@move(2)
def send_invoices(account):
    subscription = _editable(account)
    need(not subscription.sends_invoices)
    subscription.sends_invoices = True
    return DONE


@move(2, ("void", "mark_uncollectible", "keep_as_draft"))
def pause(account, behavior):
    subscription = _editable(account)
    need(not subscription.paused and not _with_status(account, "draft"))
    subscription.paused = behavior
    return DONE


@move(10)
def unpause(account):
    need(need(account.paying).paused)
    account.subscription.paused = None
    if account.subscription.overage_waits:
        account.subscription.overage_waits = False
        overage.bill(account)
    return DONE


def _invoices(account):
    return [each for each in account.books.invoices if not each.of_deleted_customer]


def _with_status(account, status):
    return [each for each in _invoices(account) if each.status == status and not each.processing]


def open_invoice(account, which):
    found = need(_with_status(account, "open"))
    return found[{"oldest": 0, "newest": -1}[which]]


@move(20, ("oldest", "newest"))
def void(account, which):
    open_invoice(account, which)
    return DONE


@move(12, ("oldest", "newest"))
def write_off(account, which):
    need(open_invoice(account, which).attempted)
    return DONE


@move(25)
def delete_item(account):
    """Every item of overage that is pending, or on a draft."""
    books = account.books
    drafts = [each for each in _with_status(account, "draft") if books.stands(each)]
    account.meter.forgive(need(books.pending_overage + sum(each.overage for each in drafts)))
    return DONE


def last_payment(account):
    return need([each for each in _invoices(account) if each.paid])[-1]


@move(1)
def refund(account):
    return _take_back(account, "refund")


@move(1)
def dispute(account):
    return _take_back(account, "dispute")


def _take_back(account, event):
    last_payment(account)
    need(account.exists and not {("refund", None), ("dispute", None)} & account.events)
    account.events.add((event, None))
    return DONE


@move(3)
def cancel(account):
    need(account.paying)
    account.fees -= account.books.pending_fee  # Stripe drops the prorations that were waiting
    lifecycle.end(account)
    return DONE


@move(1)
def delete_customer(account):
    need(account.exists and account.card and account.subscription is account.paying)
    need(not account.packs.waiting)
    account.fees -= account.books.pending_fee
    account.meter.owe_again(lifecycle.uninvoiced_overage(account))
    held = account.paying and account.paying.upgrade and account.paying.upgrade.held
    unpaid = [each for each in _invoices(account) if each.status == "open"]
    if len(unpaid) > int(bool(held)):
        account.events.add(("customer_deleted", unpaid[0].id))
    account.card = account.default_card = account.newest_card = None
    lifecycle.end(account)
    return DONE


@move(50, ("unpaid", "unpaid", "canceled"))
def give_up(account, outcome):
    """Stripe's last retry has failed."""
    subscription = need(account.paying)
    renewals = [i for i in account.invoices("renewal") if i.status in ("open", "paid")]
    latest = need(renewals)[-1]
    need(latest.status == "open" and latest.attempted and latest.collecting)
    need(not latest.processing and not latest.due_at and not subscription.upgrade)
    need(account.invoices("change") == [] or _is_newest(account, latest))
    if outcome == "canceled":
        return cancel(account)
    subscription.given_up.add(latest.id)
    return DONE


def _is_newest(account, renewal):
    """Stripe's status follows a subscription's newest invoice alone."""
    order = account.books.invoices.index
    return order(account.invoices("change")[-1]) < order(renewal)


def debit(account):
    return need([each for each in _invoices(account) if each.processing])[0]


@move(40)
def debit_clears(account):
    debit(account)
    return DONE


@move(25)
def debit_bounces(account):
    debit(account)
    return DONE
