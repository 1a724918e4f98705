"""What an operator must be told. A cause is a notice's kind, and what it is about."""

from tests.money.model import access


def causes(account):
    """Whether or not they have been marked as done."""
    found = set(account.events)
    if account.unbillable:
        found.add(("unbillable", None))
    for n, order in enumerate(account.packs.paid):
        if order.dispute in ("open", "lost"):
            found.add(("dispute", n))
    if account.paying:
        found |= _of_subscription(account, account.paying)
    for invoice in account.books.invoices:
        if invoice.subscription in account.never_served and invoice.subscription and invoice.paid:
            found.add(("paid_not_served", invoice.id))
    return found | {("invoice_unpaid", invoice.id) for invoice in _uncollected(account)}


def open_kinds(account):
    return {kind for kind, _ in causes(account) - account.done}


def _of_subscription(account, subscription):
    charging = subscription.rate and not (
        subscription.paused or subscription.cancelling or subscription.ends_at
    )
    found = set()
    for kind, holds in {
        "unknown_price": subscription.price == "custom",
        "several_items": subscription.add_on and subscription.price,
        "quantity": subscription.quantity > 1,
        "collection_paused": bool(subscription.paused),
        "suspended_and_paying": account.suspended and bool(charging),
    }.items():
        if holds:
            found.add((kind, (subscription.id, holds)))
    for latest in account.invoices("renewal")[-1:]:
        excused = latest.id in subscription.excused and latest.status == "uncollectible"
        forgiven = latest.status == "void" or excused
        if forgiven and not subscription.paused and latest.fee + latest.overage > 0:
            found.add(("renewal_voided", latest.id))
    return found


def _uncollected(account):
    """Unpaid invoices that nothing makes the customer pay, or that the portal does not offer."""
    books, subscription = account.books, account.paying
    for invoice in books.invoices:
        if invoice.status != "open" or invoice.of_deleted_customer:
            continue
        if invoice.subscription is None:
            if access.late_since(invoice, account.now):
                yield invoice
        elif invoice.subscription not in books.live:
            yield invoice
    if subscription is None:
        return
    yield from access.late_renewals(account)[0]
    yield from access.written_off(account)
    yield from access.late_changes(account)
    if upgrade := access.late_upgrade(account):
        yield upgrade
    if access.payment_status(account)[0] == "active" and not subscription.paused:
        for latest in account.invoices("renewal")[-1:]:
            if latest.status == "draft" and not latest.collecting:
                yield latest
