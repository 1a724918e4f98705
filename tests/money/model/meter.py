"""Which calls a served account may make, and what overage they cost. Sums are in cents."""

from collections import Counter
from dataclasses import dataclass, field
from math import floor


@dataclass
class Meter:
    cap: int | None = None
    day_calls: Counter = field(default_factory=Counter)
    quota_calls: Counter = field(default_factory=Counter)
    accrued: Counter = field(default_factory=Counter)
    unsettled_months: set = field(default_factory=set)
    billed: int = 0
    forgiven: int = 0

    def call(self, tier, now):
        """Counts a call if it is admitted. Returns the gate's refusal if it is not."""
        day, month = now.date(), now.date().replace(day=1)
        if tier.daily_calls is not None and self.day_calls[day] >= tier.daily_calls:
            return "402 tier_limit_exceeded"
        if tier.monthly_calls is None:
            pass
        elif self.quota_calls[month] < tier.monthly_calls:
            self.quota_calls[month] += 1
        elif tier.overage is None:
            return "429 quota_exceeded"
        elif self.cap is not None and self.accrued[month] + tier.overage > self.cap:
            return "402 spend_cap_reached"
        else:
            self.accrued[month] += tier.overage
            self.unsettled_months.add(month)
        self.day_calls[day] += 1
        return None

    @property
    def owed(self):
        """Rounded down once, over all time, so that fractions of a cent carry over."""
        return floor(sum(self.accrued.values())) - self.billed - self.forgiven

    def owed_before(self, month):
        """The oldest calls are the first to be billed or forgiven."""
        earlier = sum(cents for each, cents in self.accrued.items() if each < month)
        return floor(earlier) - self.billed - self.forgiven

    def bill(self):
        self.billed += self.owed
        self.unsettled_months.clear()

    def waive(self, cents):
        self.forgiven += cents

    def forgive(self, cents):
        self.billed -= cents
        self.forgiven += cents

    def owe_again(self, cents):
        self.billed -= cents
