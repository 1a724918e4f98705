"""What the gateway publishes and handles."""

from datetime import date
from typing import Literal

from pydantic import Field

from keytoll_contracts.access import Grants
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


class ApplyGrants(Request[Done]):
    """Write grants to Redis. Once it is answered, every gateway process obeys them."""

    TYPE = "gateway.apply_grants.v1"
    grants: Grants


class ReportUsage(Request[Done]):
    """Publish what has been counted, without waiting for the next round."""

    TYPE = "gateway.report_usage.v1"
