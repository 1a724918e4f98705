"""All that the model knows of one customer. Sums are in cents."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from fractions import Fraction

from tests.money.model.books import Books
from tests.money.model.credits.state import Packs
from tests.money.model.meter import Meter
from tests.money.model.months import months_later
from tests.money.model.plans import ADD_ON_FEE, COUPON_PERCENT, FEES, TIERS


@dataclass
class Upgrade:
    """One that has been invoiced and is not yet paid."""

    tier: str
    old_tier: str
    old_price: str
    held: bool  # Stripe changes the price only once it is paid
    invoice: str | None = None


@dataclass
class Subscription:
    tier: str  # what has been paid for
    price: str  # what Stripe will charge for: a tier's name, or "custom"
    period_end: datetime
    renews_on: int
    id: str | None = None
    settled: bool = True  # its first invoice is
    # The monthly sums at which this period was invoiced
    invoiced_rate: int = 0
    invoiced_add_on: int = 0
    upgrade: Upgrade | None = None
    given_up: set[str] = field(default_factory=set)
    doubted: set[str] = field(default_factory=set)  # debits that began while it was overdue
    excused: set[str] = field(default_factory=set)  # renewals made while collection was paused
    # The customer's plans
    downgrade: str | None = None
    cancelling: bool = False
    # The seller's
    next_price: str | None = None
    ends_at: datetime | None = None
    quantity: int = 1
    add_on: bool = False
    coupon: bool = False
    sends_invoices: bool = False
    paused: str | None = None
    overage_waits: bool = False

    def _discounted(self, cents):
        if self.coupon:
            return cents * (100 - COUPON_PERCENT) // 100
        return cents

    def rate_at(self, price):
        return self._discounted(FEES[price] * self.quantity)

    @property
    def rate(self):
        return self.rate_at(self.price)

    @property
    def add_on_rate(self):
        if self.add_on:
            return self._discounted(ADD_ON_FEE)
        return 0

    @property
    def seller_has_plans(self):
        return bool(self.next_price or self.ends_at)

    @property
    def awaits_payment(self):
        """Stripe is on a dearer price than the account is served for."""
        return bool(self.upgrade and not self.upgrade.held and self.tier != self.upgrade.tier)

    def share_left(self, now):
        start = months_later(self.period_end, -1, self.renews_on)
        left, whole = (int((self.period_end - t).total_seconds()) for t in (now, start))
        return Fraction(left, whole)


@dataclass
class Account:
    now: datetime
    exists: bool = False
    # A card is good, declining, holder (it needs its holder), or bank (a bank account).
    card: str | None = None  # the one that its subscription is charged to
    default_card: str | None = None
    newest_card: str | None = None  # that Checkout saved
    in_stripe: bool = False  # it has had a Stripe customer
    could_be_billed: bool = False  # at some time
    subscription: Subscription | None = None
    last_tier: str | None = None  # of a subscription that has ended
    never_served: set[str] = field(default_factory=set)  # subscriptions that ended unpaid
    assigned: str | None = None
    suspended: bool = False
    own_quota: int | None = None
    meter: Meter = field(default_factory=Meter)
    packs: Packs = field(default_factory=Packs)
    books: Books = field(default_factory=Books)
    fees: Fraction = Fraction(0)  # charged since the books were last read
    prorated: bool = False  # some of that is for a part of a period
    unbillable: int = 0  # as last reported
    next_try: datetime | None = None  # to bill that
    events: set[tuple] = field(default_factory=set)  # causes of notices that never go by themselves
    done: set[tuple] = field(default_factory=set)

    @property
    def paying(self):
        """Its subscription, once the first invoice has settled."""
        if self.subscription and self.subscription.settled:
            return self.subscription
        return None

    @property
    def tier(self):
        if self.assigned:
            return self.assigned
        if self.paying:
            return self.paying.tier
        return self.last_tier

    @property
    def limits(self):
        if self.own_quota is not None:
            return replace(TIERS[self.tier], monthly_calls=self.own_quota)
        return TIERS[self.tier]

    @property
    def balance(self):
        return self.meter.wallet.balance(self.now)

    def invoices(self, kind):
        """Those of its present subscription."""
        mine = self.subscription and self.subscription.id
        return [i for i in self.books.invoices if i.kind == kind and i.subscription == mine]
