"""What Stripe holds of one customer's money. The model takes these as facts.

Sums are in cents, after discounts.
"""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True)
class Invoice:
    id: str
    kind: str  # first, renewal, change, or other if it is of no subscription
    status: str  # Stripe's
    subscription: str | None = None
    fee: int = 0
    overage: int = 0
    paid: int = 0
    from_credit: int = 0  # what the customer's credit balance covered
    attempted: bool = False
    processing: bool = False
    collecting: bool = True  # Stripe will go on with it by itself
    finalized_at: datetime | None = None
    due_at: datetime | None = None
    period_end: datetime | None = None
    of_deleted_customer: bool = False

    @property
    def unpaid(self):
        return self.status in ("open", "uncollectible")


@dataclass(frozen=True)
class Books:
    invoices: tuple[Invoice, ...] = ()  # oldest first
    live: tuple[str, ...] = ()  # subscriptions that have not ended
    pending_fee: int = 0
    pending_overage: int = 0
    credit: int = 0
    paid_packs: tuple[int, ...] = ()  # the total of each one's invoice, in the order of payment
    open_packs: int = 0  # invoices that could still take money
    has_customer: bool = True

    def get(self, invoice_id):
        return next((each for each in self.invoices if each.id == invoice_id), None)

    def is_stranded(self, invoice):
        """A draft of a subscription that has ended is never finalized."""
        ended = invoice.subscription and invoice.subscription not in self.live
        stopped = invoice.of_deleted_customer or (ended and not invoice.collecting)
        return bool(invoice.status == "draft" and stopped)

    def stands(self, invoice):
        return invoice.status != "void" and not self.is_stranded(invoice)

    @property
    def overage(self):
        """All that the customer has been asked to pay, or will be with the next invoice."""
        return self.pending_overage + sum(i.overage for i in self.invoices if self.stands(i))

    def fees_since(self, earlier):
        """Invoices that have been voided since count too."""
        return self._fees - earlier._fees

    @property
    def _fees(self):
        return self.pending_fee + sum(invoice.fee for invoice in self.invoices)
