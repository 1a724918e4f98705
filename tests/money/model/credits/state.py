"""What the model knows of one customer's packs. Sums are in cents."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, datetime

from tests.money.model.credits.wallet import Grant


@dataclass(eq=False)
class Order:
    pack: str
    way: str  # card, checkout or automatic
    month: date
    waits_for: str | None = None  # holder or bank
    until: datetime | None = None  # the holder can pay
    # Once it is paid
    grant: Grant | None = None
    charged: int = 0  # less than its price if the balance in Stripe paid a part
    refunds: list[int] = field(default_factory=list)
    dispute: str | None = None  # open, won or lost
    taken_back: int = 0


@dataclass
class Packs:
    waiting: list[Order] = field(default_factory=list)
    paid: list[Order] = field(default_factory=list)  # in the order of payment
    top_up: str | None = None  # the pack that is bought automatically
    has_set_top_up: bool = False
    failures: int = 0
    topped_up: Counter = field(default_factory=Counter)  # by month

    def waiting_for(self, what, *ways):
        return [each for each in self.waiting if each.waits_for == what and each.way in ways]
