"""What accounts stores."""

from datetime import UTC, datetime

from pydantic import BaseModel, JsonValue
from pymongo import IndexModel

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_contracts.access import Limits
from keytoll_contracts.sign_in import Destination
from keytoll_contracts.subscription import Subscription

NEVER = datetime(9999, 1, 1, tzinfo=UTC)


class Address(Record):
    """Its id is an address. It is written before anyone pays, so that one account results."""

    COLLECTION = "addresses"
    INDEXES = (IndexModel("expires_at"),)

    account_id: str
    expires_at: datetime | None = None  # it is forgotten then, unless it has an account


class Plan(BaseModel):
    limits: Limits = Limits()
    entitlements: dict[str, JsonValue] = {}


class TierPlan(Record):
    """Its id is a tier. It is the plan that keytoll.toml last gave for that tier."""

    COLLECTION = "plans"

    plan: Plan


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


class Key(Record):
    COLLECTION = "keys"
    INDEXES = (
        IndexModel("digests", unique=True),
        IndexModel([("account_id", 1), ("_id", -1)]),
        IndexModel([("account_id", 1), ("ends_at", 1)]),
        IndexModel("ends_at"),
    )

    account_id: str
    digests: list[str]
    prefix: str
    sealed: str | None = None  # only while a viewable key is live
    name: str | None = None
    scopes: list[str] | None = None
    unproven: bool = False
    version: int = 1
    created_at: datetime
    expires_at: datetime | None = None
    grace_until: datetime | None = None
    revoked_at: datetime | None = None
    ends_at: datetime = NEVER  # the earliest of the three above, for the index
    ended_by: str | None = None  # the request that rotated or revoked it, and may be retried
    last_used_at: datetime | None = None


class ErasedKey(Record):
    """Its id is a digest of a deleted account's key, which no import may bring back."""

    COLLECTION = "erased_keys"

    erased_at: datetime


class SignInToken(Record):
    """Its id is the token's digest."""

    COLLECTION = "sign_in_tokens"
    INDEXES = (expiring("expires_at"), IndexModel("account_id"))

    account_id: str
    destination: Destination
    expires_at: datetime


class Session(Record):
    """Its id is the token's digest."""

    COLLECTION = "sessions"
    INDEXES = (expiring("expires_at"), IndexModel("account_id"))

    account_id: str
    expires_at: datetime


class Totals(BaseModel):
    counted: int = 0
    returned: int = 0


class MonthUsage(Record):
    """Its id is ACCOUNT|YYYY-MM, and a tally's name is LIFE|DAY|KIND|PRICE."""

    COLLECTION = "usage"
    INDEXES = (expiring("expires_at"),)

    tallies: dict[str, Totals] = {}
    expires_at: datetime


class SentNotice(Record):
    """Its id is ACCOUNT|OCCASION, for a mail that goes once, or a few times, for each occasion."""

    COLLECTION = "notices"
    INDEXES = (expiring("expires_at"),)

    count: int = 1
    expires_at: datetime
    limit: int | None = None  # of a quota's mail: the largest quota that one was sent for
    mails: int = 1


class AuditRecord(Record):
    COLLECTION = "audit"
    INDEXES = (IndexModel([("account_id", 1), ("_id", -1)]), expiring("expires_at"))

    account_id: str
    time: datetime
    action: str
    actor: str
    client: str | None = None
    request_id: str | None = None
    details: dict[str, str | int | bool | None] = {}
    expires_at: datetime
