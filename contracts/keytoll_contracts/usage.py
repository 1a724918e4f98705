"""What accounts handles about usage by day, key and label. A label is a model, route or tool."""

from datetime import date

from pydantic import Field

from keytoll_contracts.access import Credential
from keytoll_contracts.base import Model, Request


class KeyLabel(Model):
    key_prefix: str
    name: str | None = None


class BreakdownLine(Model):
    day: date
    key_id: str = Field(description="Empty for usage that was reported later with no key.")
    label: str = Field(description="Empty for calls that no route rule matches.")
    calls: int
    units: int
    estimated_units: int


class BreakdownPage(Model):
    lines: list[BreakdownLine]
    keys: dict[str, KeyLabel] = Field(description="Those of this page, by id.")
    next: str | None = None


class ReadUsageBreakdown(Request[BreakdownPage]):
    """The caller's usage, oldest day first. A restricted key is shown only its own."""

    TYPE = "accounts.read_usage_breakdown.v1"
    credential: Credential
    first_day: date
    last_day: date
    limit: int = Field(500, ge=1, le=1000)
    after: str | None = None


class UsageSum(Model):
    of: str = Field(description="A day, a key's id or a label.")
    calls: int
    units: int


class UsageSums(Model):
    """Each list has the 100 largest sums, the largest first."""

    by_day: list[UsageSum]
    by_key: list[UsageSum]
    by_label: list[UsageSum]
    keys: dict[str, KeyLabel]


class SumUsage(Request[UsageSums]):
    """Add up the caller's usage in three ways. Not for a restricted key."""

    TYPE = "accounts.sum_usage.v1"
    credential: Credential
    first_day: date
    last_day: date
