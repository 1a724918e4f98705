"""Who is served, from what has been paid."""

from dataclasses import replace

from tests.money.model.months import months_later, next_first
from tests.money.model.plans import GRACE, LONGEST_PROCESSING, TIERS


def late_since(invoice, now):
    """When its grace began, or None if no one is late with it."""
    if not invoice.unpaid:
        return None
    if invoice.processing and now < invoice.finalized_at + LONGEST_PROCESSING:
        return None
    if invoice.due_at and now < invoice.due_at:
        return None
    return invoice.due_at or invoice.finalized_at


def late_renewals(account):
    """Those before the last that was paid with money, that one, and those after it."""
    before, paid, after = [], None, []
    for invoice in account.invoices("renewal"):
        if invoice.id in account.subscription.excused:
            continue
        if invoice.status == "paid" and (invoice.paid or invoice.from_credit):
            before, paid, after = before + after, invoice, []
        elif invoice.status == "paid":
            after = [each for each in after if each.status != "uncollectible"]
        elif invoice.status == "uncollectible" and account.subscription.paused:
            continue
        elif invoice.status == "uncollectible":
            after.append(invoice)
        elif invoice.unpaid and invoice.id in account.subscription.doubted:
            after.append(replace(invoice, processing=False))
        elif late_since(invoice, account.now):
            after.append(invoice)
    return [each for each in before if each.status == "open"], paid, after


def late_upgrade(account):
    """The invoice of an upgrade whose price Stripe has taken on, if its payment has failed."""
    upgrade = account.subscription.upgrade
    if upgrade and upgrade.invoice and not upgrade.held:
        invoice = account.books.get(upgrade.invoice)
        if late_since(invoice, account.now):
            return invoice
    return None


def late_changes(account):
    """The open invoices of failed upgrades, in this period or an earlier one."""
    upgrade = account.subscription.upgrade
    held = upgrade and upgrade.held and upgrade.invoice
    found = [i for i in account.invoices("change") if i.status == "open" and i.id != held]
    return [each for each in found if late_since(each, account.now)]


def _is_last_word(account, change):
    """Stripe calls a subscription past due for its newest invoice, until a later one is closed."""
    invoices = account.books.invoices
    for later in invoices[invoices.index(change) + 1 :]:
        if later.subscription != change.subscription or later.status == "draft":
            continue
        if later.status != "open" or later.finalized_at < late_since(change, account.now):
            return False
    return not change.processing


def written_off(account):
    """Uncollectible renewals that keep the account overdue."""
    return [each for each in late_renewals(account)[2] if each.status == "uncollectible"]


def payment_status(account):
    """What the subscription alone gives: a status, and whether calls pass."""
    subscription = account.paying
    if subscription is None:
        return "cancelled", False
    old, paid, recent = late_renewals(account)
    if any(each.id in subscription.given_up for each in recent):
        return "unpaid", False
    if recent:
        return "past_due", account.now < (recent[0].due_at or recent[0].finalized_at) + GRACE
    if old:
        return "past_due", account.now < paid.period_end + GRACE
    if any(_is_last_word(account, each) for each in late_changes(account)):
        return "past_due", True
    return "active", True


def status(account):
    if account.suspended:
        return "suspended", False
    if account.assigned:
        return "active", True
    return payment_status(account)


def is_overdue(account):
    return payment_status(account)[0] in ("past_due", "unpaid")


def plan_changes(account):
    subscription = account.paying
    sellers_say = subscription.seller_has_plans or subscription.paused
    if account.assigned or sellers_say or subscription.awaits_payment or written_off(account):
        return "none"
    plain = subscription.quantity == 1 and not subscription.add_on
    if not plain or subscription.sends_invoices or subscription.downgrade:
        return "api"
    return "portal"


def moves_to_first(account):
    """When its period will be cut short, so that it renews with its quota from then on."""
    subscription = account.paying
    end = subscription.period_end
    if TIERS[subscription.tier].monthly_calls is None or end == next_first(months_later(end, -1)):
        return None
    sellers_terms = subscription.sends_invoices or subscription.paused
    if sellers_terms or subscription.seller_has_plans or subscription.cancelling:
        return None
    if is_overdue(account) or subscription.awaits_payment:
        return None
    return next_first(account.now)
