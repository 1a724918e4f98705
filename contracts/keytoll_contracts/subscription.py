"""What billing derives from all of one customer's subscriptions."""

from typing import Literal

from pydantic import Field

from keytoll_contracts.access import PlanChanges
from keytoll_contracts.access import SubscriptionStatus as SubscriptionStatus
from keytoll_contracts.base import Micros, Model, Time

Interval = Literal["day", "week", "month", "year"]


class Origin(Model):
    """How a subscription was bought."""

    via: Literal["emailed_checkout", "checkout", "card_signup", "other"] = "other"
    reference: str | None = Field(None, description="The checkout's id, or the signup's.")
    name: str | None = Field(None, description="As the buyer gave it.")


class Subscription(Model):
    version: int = Field(description="Grows with each change for this account.")
    subscription_id: str
    tier: str
    status: SubscriptionStatus
    price_micros: Micros | None = Field(None, description="Its price, which may be an older one.")
    origin: Origin = Origin()
    started_at: Time
    period_end: Time | None = None
    grace_until: Time | None = None
    cancel_at: Time | None = None
    next_tier: str | None = Field(None, description="Takes over at the period's end.")
    unpaid_tier: str | None = Field(None, description="An upgrade that takes over once it is paid.")
    interval: Interval = Field("month", description="The price pays for `interval_count` of these.")
    interval_count: int = 1
    plan_changes: PlanChanges = Field("portal", description="Where another tier can be chosen.")
