"""What the gateway publishes and handles."""

from datetime import date
from typing import Literal

from pydantic import Field

from keytoll_contracts.access import Balance, Grants, Totals, Usage
from keytoll_contracts.base import Done, Event, Micros, Model, Request, Time


class Tally(Model):
    """Two totals that only grow. Keep the largest seen of each; the difference is the usage."""

    life: str = Field(pattern=r"^\w+$", description="Changes when Redis loses the counters.")
    day: date
    kind: Literal["plain", "quota", "overage"] = Field(
        description="With no monthly quota, within one, or past one."
    )
    price_micros: Micros = 0
    counted: int
    returned: int = 0


class QuotaLevel(Model):
    quota: Literal["day", "month"]
    period: date = Field(description="The day, or the first of the month.")
    used: int
    limit: int


class SpendCapInForce(Model):
    """The spend cap under which a month's latest call of overage was let through."""

    month: date = Field(description="Its first day.")
    micros: Micros | None = Field(None, description="Null if there was no cap.")
    at: Time = Field(description="When that call came.")


class AccountTallies(Model):
    account_id: str
    tallies: list[Tally]
    levels: list[QuotaLevel] = Field([], description="Quotas that are at least 80% used.")
    keys_used: dict[str, Time] = Field({}, description="When each key was last let through.")
    spend_caps: list[SpendCapInForce] = []


class UsageCounted(Event):
    """The counters of accounts that made calls lately. Repeats and any order are harmless."""

    TYPE = "gateway.usage_counted.v1"
    LANE = "usage"  # a backlog of these must not delay a payment
    accounts: list[AccountTallies]


class UnitTally(Totals):
    """What a `Tally` cannot say. A day's use is its `Tally`s, plus `credits`, less `repaid`."""

    day: date
    kind: Literal["credits", "repaid", "budget"] = Field(
        description="Taken from the balance, even below zero; the part of that day's quota and "
        "overage that repaid a debt, and so was used earlier; or used under a key's budget."
    )
    budget_id: str | None = None


class UsageLine(Model):
    """One key's use of one route, model or tool on one day. Each number only grows."""

    day: date
    key_id: str = Field(description="Empty for usage that was reported later with no key.")
    label: str = Field(description="Empty for a call that no route rule matches.")
    units: Totals
    calls: Totals
    estimated_units: int = Field(0, description="The part of `units` that is an estimate.")


class AccountItems(Model):
    account_id: str
    life: str = Field(pattern=r"^\w+$", description="Changes when Redis loses the counters.")
    tallies: list[UnitTally] = []
    lines: list[UsageLine] = []
    credits_spent: dict[str, Totals] = Field({}, description="In this `life`, by grant id.")
    debt: Totals | None = Field(None, description="Run up and repaid in this `life`.")
    balance: Balance | None = Field(None, description="Null if it never had credits or a debt.")
    refused_at: Time | None = Field(None, description="Its latest call that nothing could pay for.")


class UsageItemized(Event):
    """What `UsageCounted` leaves out. None of it is billed. Repeats and any order are harmless."""

    TYPE = "gateway.usage_itemized.v1"
    LANE = "usage"
    accounts: list[AccountItems]


class LateUsage(Model):
    id: str = Field(min_length=1, max_length=255, description="Counted once for its account.")
    account_id: str
    units: int = Field(ge=0, le=10**15)
    key_id: str | None = None
    budget_id: str | None = Field(None, description="If that key has a budget.")
    label: str = Field("", max_length=200, pattern=r"^[^\x00]*$")


class UsageCharged(Model):
    outcomes: list[Literal["counted", "repeated", "unknown_account"]]


class ChargeUsage(Request[UsageCharged]):
    """Count work that is done already. No limit refuses it: what nothing covers is a debt."""

    TYPE = "gateway.charge_usage.v1"
    usage: list[LateUsage] = Field(max_length=1000)


class LiveUsage(Model):
    usage: Usage
    balance: Balance


class ReadLiveUsage(Request[LiveUsage]):
    """An account's counters and balance as the gate has them now."""

    TYPE = "gateway.read_live_usage.v1"
    account_id: str


class ApplyGrants(Request[Done]):
    """Write grants to Redis. Once it is answered, every gateway process obeys them."""

    TYPE = "gateway.apply_grants.v1"
    grants: Grants


class ReportUsage(Request[Done]):
    """Publish what has been counted, without waiting for the next round."""

    TYPE = "gateway.report_usage.v1"
