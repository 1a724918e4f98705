"""What billing needs to know of Stripe's objects, as plain values.

Amounts are in the currency's smallest unit.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from keytoll_billing import months
from keytoll_contracts.subscription import Interval, Origin

SchedulePurpose = Literal["downgrade", "anchor"]


@dataclass(frozen=True)
class Price:
    id: str
    amount: int | None
    marked_tier: str | None  # only on a price that `keytoll stripe sync` made
    interval: Interval = "month"
    interval_count: int = 1

    @property
    def is_monthly(self) -> bool:
        return (self.interval, self.interval_count) == ("month", 1)


@dataclass(frozen=True)
class Order:
    """One pack for one account, on the terms of the day. Its invoice's metadata repeats it."""

    id: str
    account_id: str
    pack: str
    units: int
    price_micros: int
    expires_days: float | None = None
    automatic: bool = False


@dataclass(frozen=True)
class PackPayment:
    """How far an order's invoice, or its Checkout Session, has come."""

    # `payable` takes no money unless someone acts. `closed` never will.
    status: Literal["draft", "payable", "processing", "paid", "closed"]
    invoice_id: str | None = None
    intent_id: str | None = None
    total: int = 0  # with tax
    paid_at: datetime | None = None
    url: str | None = None
    attempted: bool = False


@dataclass(frozen=True)
class Invoice:
    id: str
    status: str
    reason: str
    total: int
    issued_at: datetime
    subscription_id: str | None = None
    amount_remaining: int = 0
    due_at: datetime | None = None
    on_terms: bool = False  # sent to be paid by a due date, not charged to a card
    collecting: bool = True  # Stripe goes on finalizing, charging or reminding by itself
    attempted: bool = False
    retry_planned: bool = False
    is_overage: bool = False  # Keytoll made it, for overage alone
    carried_over: bool = False  # too small to charge: `paid`, but added to the next invoice
    order: Order | None = None  # Keytoll made it, for a pack
    starts_period: bool = False
    credited: tuple[Price, ...] = ()  # prices whose unused time it gives back, latest first
    charged: tuple[str, ...] = ()  # ids of the prices whose time it charges for
    prorated_at: datetime | None = None

    @property
    def is_renewal(self) -> bool:
        """A new billing date is a renewal too, though Stripe calls it an update."""
        if self.reason != "subscription_update":
            return self.reason == "subscription_cycle"
        if not self.starts_period:
            return False
        # A schedule's move to the 1st credits the price last invoiced, which may be another.
        if self.prorated_at and self.prorated_at == months.start_of_month(self.prorated_at):
            return True
        return all(price.id in self.charged for price in self.credited)

    @property
    def is_change(self) -> bool:
        return self.reason == "subscription_update" and not self.is_renewal


@dataclass(frozen=True)
class SubscriptionItem:
    id: str
    price: Price
    quantity: int | None = 1  # none for a metered price


@dataclass(frozen=True)
class Phase:
    starts_at: datetime
    prices: tuple[Price, ...]
    quantities: tuple[int | None, ...]
    resets_anchor: bool = False


@dataclass(frozen=True)
class Schedule:
    id: str
    purpose: SchedulePurpose | None  # none if the seller made it, or has edited it
    next_phase: Phase | None
    cancels_at: datetime | None = None
    settings_digest: str | None = None  # the subscription's, when Keytoll made this

    @property
    def is_sellers_plan(self) -> bool:
        return self.purpose is None and bool(self.next_phase or self.cancels_at)


@dataclass(frozen=True)
class PlannedChange:
    """The second phase of a schedule of Keytoll's."""

    purpose: SchedulePurpose
    at: datetime
    price_id: str
    resets_anchor: bool


@dataclass(frozen=True)
class StripeSubscription:
    id: str
    customer_id: str
    status: str
    items: tuple[SubscriptionItem, ...]
    started_at: datetime
    period_start: datetime
    period_end: datetime
    origin: Origin = Origin()  # noqa: RUF009 (it is frozen)
    account_id: str | None = None  # only if Keytoll started it
    ended_at: datetime | None = None
    cancel_at: datetime | None = None
    cancel_asked_at: datetime | None = None
    cancelled_by_api: bool = False  # in a way that the portal does not use
    on_terms: bool = False
    collection_paused: bool = False
    payment_method: str | None = None
    latest_invoice: tuple[str, str] | None = None  # its id and status
    has_pending_update: bool = False
    schedule: Schedule | None = None
    deferred_price_id: str | None = None  # a downgrade that still has to be scheduled
    restored_item_id: str | None = None  # its pending prorations still have to be deleted
    settings_digest: str | None = None  # of its card, coupons, taxes and way of collecting

    @property
    def ended(self) -> bool:
        return self.status in ("canceled", "incomplete_expired")

    @property
    def latest_invoice_id(self) -> str | None:
        return self.latest_invoice[0] if self.latest_invoice else None


@dataclass(frozen=True)
class StripeSnapshot:
    """All that Stripe holds of one customer. The lists are newest first."""

    subscriptions: tuple[StripeSubscription, ...] = ()
    invoices: tuple[Invoice, ...] = ()
    deleted: bool = False
    pack_invoices: tuple[Invoice, ...] = ()  # apart, as they have no bearing on access


@dataclass(frozen=True)
class Reversal:
    """A refund or a dispute of a payment. Its amount is 0 once the money is back."""

    id: str
    kind: Literal["refund", "dispute"]
    charge_id: str
    amount: int
    intent_id: str | None = None
    is_for_pack: bool = False


@dataclass(frozen=True)
class Card:
    id: str
    fingerprint: str | None
    customer_id: str | None
    created_at: datetime


@dataclass(frozen=True)
class InvoiceItem:
    """An invoice item that stands for a ledger entry."""

    id: str
    entry_id: str
    amount: int
    invoice_id: str | None
