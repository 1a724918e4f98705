"""What is owed, when it is billed, and what has become of each sum. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from keytoll_billing.customers.records import Customer
from keytoll_billing.overage.records import Accrual, Entry
from keytoll_billing.stripe_api.models import InvoiceItem, StripeSnapshot
from keytoll_billing.subscriptions.rules import Decision
from keytoll_catalog import currencies

# `open` may still be collected. `closed` is paid or forgiven. `lost` must be billed again.
ItemOutcome = Literal["open", "closed", "lost"]


@dataclass(frozen=True)
class Balance:
    accruals: Sequence[Accrual]
    entries: Sequence[Entry]
    currency: str

    @property
    def owed(self) -> int:
        """Rounded down once, over all time, so that no fraction is lost or billed twice.

        It is negative if calls were refunded after they were billed.
        """
        accrued = currencies.chargeable(sum(map(month_micros, self.accruals)), self.currency)
        left = accrued - sum(entry.amount for entry in self.entries)
        return left - left % currencies.step(self.currency)

    def is_settled_before(self, month: str) -> bool:
        """Whether all of the earlier months is invoiced or waived. The oldest calls go first."""
        micros = sum(month_micros(each) for each in self.accruals if each.month < month)
        settled = [x for x in self.entries if x.closed or x.state in ("invoiced", "waived")]
        return currencies.chargeable(micros, self.currency) <= sum(x.amount for x in settled)


def month_micros(accrual: Accrual) -> int:
    """A gate that has lost its counters lets more through than the cap. That is not billed."""
    total = sum((x.counted - x.returned) * x.price_micros for x in accrual.totals.values())
    if accrual.cap is None or accrual.cap.micros is None:
        return total
    return min(total, accrual.cap.micros)


def period_name(subscription_id: str, period_end: datetime | None) -> str:
    if period_end is None:
        return f"{subscription_id} ended"
    return f"{subscription_id} {period_end.astimezone(UTC)}"


def unbilled_period(decision: Decision) -> str | None:
    """The name of the period that has begun, or of the end, if overage is yet to be billed for it.

    It comes from the subscription's state and not from an event, so a lost event only delays it.
    """
    subscription, live = decision.customer.subscription, decision.live
    if subscription is None or (live and live.stripe.collection_paused):
        return None
    period = period_name(subscription.subscription_id, live.stripe.period_end if live else None)
    return None if period == decision.customer.billed_period else period


def renews_monthly(customer: Customer) -> bool:
    """Whether a renewal will take its overage within about a month."""
    subscription = customer.subscription
    if subscription is None or subscription.status == "cancelled":
        return False
    days = {"day": 1, "week": 7, "month": 31, "year": 365}[subscription.interval]
    return days * subscription.interval_count <= 31


def outcome_of(entry: Entry, item: InvoiceItem | None, snapshot: StripeSnapshot) -> ItemOutcome:
    """For an entry whose item Stripe once had."""
    if item is None and not snapshot.deleted:
        return "closed"  # the seller has deleted it
    invoice_id = item.invoice_id if item else entry.invoice_id
    if invoice_id is None:
        return "lost" if snapshot.deleted else "open"
    invoice = next((each for each in snapshot.invoices if each.id == invoice_id), None)
    if invoice is None:
        # Newer than the snapshot, or older than all that it holds.
        is_old = bool(snapshot.invoices) and entry.created_at < snapshot.invoices[-1].issued_at
        return "closed" if is_old or snapshot.deleted else "open"
    if invoice.status == "draft":
        # Stripe never collects the draft of a subscription that has ended.
        ended = any(x.ended and x.id == invoice.subscription_id for x in snapshot.subscriptions)
        return "lost" if snapshot.deleted or (ended and not invoice.collecting) else "open"
    if invoice.reason in ("subscription_update", "subscription_create") and not invoice.is_renewal:
        # These take pending items along, and are voided when their payment fails.
        if invoice.status == "void":
            return "lost"
        if invoice.status == "open":
            return "open"
    return "closed"
