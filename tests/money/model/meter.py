"""Which calls a served account may make, and what pays for them. Sums are in cents."""

from collections import Counter
from dataclasses import dataclass, field
from math import floor, inf

from tests.money.model.credits.wallet import Wallet


def _month(now):
    return now.date().replace(day=1)


def _spent_quota(tier):
    if tier.overage is not None:
        return "402 spend_cap_reached"
    if tier.monthly_calls == 0:
        return "402 insufficient_credits"
    return "429 quota_exceeded"


@dataclass
class Meter:
    cap: int | None = None
    day_calls: Counter = field(default_factory=Counter)
    month_calls: Counter = field(default_factory=Counter)
    quota_calls: Counter = field(default_factory=Counter)
    accrued: Counter = field(default_factory=Counter)
    unsettled_months: set = field(default_factory=set)
    wallet: Wallet = field(default_factory=Wallet)
    billed: int = 0
    forgiven: int = 0

    def room(self, tier, now):
        """The units that each limit has left, by the gate's refusal once it has too few."""
        left = {}
        if tier.daily_calls is not None:
            left["402 tier_limit_exceeded"] = tier.daily_calls - self.day_calls[now.date()]
        if tier.monthly_calls is not None:
            funds = self._quota_left(tier, now) + self._overage_left(tier, now)
            left[_spent_quota(tier)] = funds + self.wallet.balance(now)
        return left

    def charge(self, tier, now, units):
        """The quota pays first, then credits, then overage. The rest is a debt."""
        self.day_calls[now.date()] += units
        self.month_calls[_month(now)] += units
        if tier.monthly_calls is not None:
            earlier_debt = self.wallet.debt
            self.wallet.spend(units - self._draw_on_quota(tier, now, units), now)
            self.repay_debt(tier, now, at_most=self.wallet.debt - earlier_debt)

    def repay_debt(self, tier, now, at_most=inf):
        if tier.monthly_calls is None:
            return
        owed = min(self.wallet.debt, at_most)
        from_quota = self._draw_on_quota(tier, now, owed)
        as_overage = min(owed - from_quota, self._overage_left(tier, now))
        if as_overage:
            self.accrued[_month(now)] += as_overage * tier.overage
            self.unsettled_months.add(_month(now))
        self.wallet.debt -= from_quota + as_overage

    def _draw_on_quota(self, tier, now, units):
        drawn = min(units, self._quota_left(tier, now))
        self.quota_calls[_month(now)] += drawn
        return drawn

    def _quota_left(self, tier, now):
        return max(tier.monthly_calls - self.quota_calls[_month(now)], 0)

    def _overage_left(self, tier, now):
        if tier.overage is None:
            return 0
        if self.cap is None:
            return inf
        return max((self.cap - self.accrued[_month(now)]) // tier.overage, 0)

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
