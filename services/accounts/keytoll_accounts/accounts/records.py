"""Accounts, and the email addresses that are reserved for them."""

from datetime import UTC, datetime

from pydantic import BaseModel
from pymongo import IndexModel

from keytoll_accounts.plans.records import Plan
from keytoll_chassis.storage.mongo import Record
from keytoll_contracts.access import Limits
from keytoll_contracts.subscription import Subscription

NEVER = datetime(9999, 1, 1, tzinfo=UTC)


class ReservedEmail(Record):
    """Its id is an address. It is written before anyone pays, so that one account results."""

    COLLECTION = "addresses"
    INDEXES = (IndexModel("expires_at"),)

    account_id: str
    expires_at: datetime | None = None  # it is forgotten then, unless it has an account


class QuotaPeriod(BaseModel):
    monthly_calls: int
    start: datetime
    end: datetime


class Assignment(BaseModel):
    tier: str
    since: datetime | None  # None gives way to any subscription, however old


class Account(Record):
    COLLECTION = "accounts"
    INDEXES = (
        IndexModel("email", unique=True),
        IndexModel("imported_customer_id"),
        # For an operator's lists. Partial, so that an account is only in those that concern it.
        IndexModel([("suspended", 1), ("email", 1)], partialFilterExpression={"suspended": True}),
        *(
            IndexModel([(name, 1), ("email", 1)], partialFilterExpression={name: {"$exists": True}})
            for name in ("assignment.tier", "subscription.tier", "subscription.status")
        ),
    )

    email: str
    name: str | None = None
    created_at: datetime
    version: int = 0
    proven: bool  # someone has shown that they read this address's mail
    signup: str | None = None  # the card signup that made it
    signup_review_due: bool = False  # its owner has signed in, and not yet said if that was theirs
    signup_disowned_at: datetime | None = None  # when they said that it was not
    subscription: Subscription | None = None
    welcomed: list[str] = []  # the latest subscriptions whose start has been acted on
    assignment: Assignment | None = None
    own_limits: Limits = Limits()
    spend_cap_micros: int | None = None
    suspended: bool = False
    closed: bool = False  # its deletion has begun
    imported: bool = False
    imported_customer_id: str | None = None  # Stripe's, as the seller's file gave it
    last_plan: Plan = Plan()  # serves for a tier that has no TierPlan
    tier_since: datetime | None = None  # None until the account first changes
    earlier_quotas: list[QuotaPeriod] = []  # those of this month that ended by `tier_since`
