"""Accounts, and the email addresses that are reserved for them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

from pydantic import BaseModel
from pymongo import IndexModel

from keytoll_accounts.plans.records import Plan
from keytoll_chassis.ids import new_id
from keytoll_chassis.storage.mongo import Document, Record
from keytoll_chassis.storage.store import Store
from keytoll_contracts.access import Limits, Status
from keytoll_contracts.subscription import Subscription

NEVER = datetime(9999, 1, 1, tzinfo=UTC)


class ReservedEmail(Record):
    """Its id is an email. It is written before anyone pays, so two checkouts make one account."""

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
    since: datetime | None  # a later subscription replaces it; if None, any does


class Account(Record):
    COLLECTION = "accounts"
    INDEXES = (
        IndexModel("email", unique=True),
        IndexModel("imported_customer_id"),
        # For an operator's lists. They are partial, to leave out accounts that no filter matches.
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
    proven: bool  # someone has shown that they read this email's inbox
    signup: str | None = None  # the id of the card signup that made it
    signup_review_due: bool = False  # its owner has signed in, and not yet said if that was theirs
    signup_disowned_at: datetime | None = None  # when they said that it was not
    subscription: Subscription | None = None
    welcomed: list[str] = []  # ids of the latest subscriptions that were welcomed, so none is twice
    assignment: Assignment | None = None
    own_limits: Limits = Limits()
    spend_cap_micros: int | None = None
    suspended: bool = False
    closed: bool = False  # its deletion has begun
    imported: bool = False
    imported_customer_id: str | None = None  # Stripe's, as the seller's file gave it
    last_plan: Plan = Plan()  # its limits if its tier is unknown
    tier_since: datetime | None = None  # None until the account first changes
    paid_until: datetime | None = None  # when it last left a tier that has a fee
    earlier_quotas: list[QuotaPeriod] = []  # of the tiers that it has left this month


class ReservedEmailRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(ReservedEmail)

    async def get(self, email: str) -> ReservedEmail | None:
        return await self._records.get(email)

    async def account_ids(self, emails: Sequence[str]) -> dict[str, str]:
        """By email."""
        found = await self._records.find({"_id": {"$in": emails}})
        return {reserved.id: reserved.account_id for reserved in found}

    async def expired(self, now: datetime, limit: int) -> list[ReservedEmail]:
        """Also those with no expiry, which an import or release 0.1 wrote."""
        query = {"expires_at": {"$not": {"$gt": now}}}
        return await self._records.find(query, [("expires_at", 1)], limit)

    async def reserve(self, email: str, until: datetime) -> str:
        """Returns the email's account id, which is new only the first time."""
        change = {"$setOnInsert": {"account_id": new_id("acct")}, "$max": {"expires_at": until}}
        reserved = await self._records.modify({"_id": email}, change, upsert=True)
        assert reserved
        return reserved.account_id

    async def insert(self, *reserved: ReservedEmail) -> None:
        await self._records.insert(*reserved)

    async def keep_forever(self, emails: Sequence[str]) -> None:
        await self._records.update_all({"_id": {"$in": emails}}, {"$set": {"expires_at": NEVER}})

    async def postpone(self, reserved: ReservedEmail, until: datetime) -> bool:
        """False if its expiry has changed since it was read."""
        unchanged = {"_id": reserved.id, "expires_at": reserved.expires_at}
        return await self._records.update(unchanged, {"$set": {"expires_at": until}})

    async def delete_if_unchanged(self, email: str, expires_at: datetime) -> None:
        await self._records.delete({"_id": email, "expires_at": expires_at})

    async def delete(self, email: str, account_id: str) -> None:
        await self._records.delete({"_id": email, "account_id": account_id})


class AccountRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(Account)

    async def get(self, account_id: str) -> Account | None:
        return await self._records.get(account_id)

    async def by_email(self, email: str) -> Account | None:
        return await self._records.find_one({"email": email})

    async def by_ids(self, account_ids: Sequence[str]) -> list[Account]:
        if not account_ids:
            return []
        return await self._records.find({"_id": {"$in": account_ids}})

    async def by_emails(self, emails: Sequence[str]) -> list[Account]:
        return await self._records.find({"email": {"$in": emails}})

    async def by_imported_customers(self, stripe_ids: Sequence[str]) -> list[Account]:
        if not stripe_ids:
            return []
        return await self._records.find({"imported_customer_id": {"$in": stripe_ids}})

    async def page(
        self,
        email_prefix: str,
        tier: str | None,
        status: Status | None,
        after: str | None,
        limit: int,
    ) -> list[Account]:
        """In the order of their emails."""
        conditions: list[Document] = [
            {"email": {"$gt": after or "", "$regex": f"^{re.escape(email_prefix)}"}}
        ]
        if tier:
            conditions.append(tier_filter(tier))
        if status:
            conditions.append(status_filter(status))
        return await self._records.find({"$and": conditions}, [("email", 1)], limit)

    async def insert(self, *accounts: Account) -> None:
        await self._records.insert(*accounts)

    async def save(self, account: Account) -> None:
        await self._records.save(account)

    async def lock(self, account_id: str) -> None:
        """MongoDB has no locks to take, but two transactions that write one document conflict."""
        await self._records.update({"_id": account_id}, {"$set": {"turn": new_id("turn")}})

    async def mark_proven(self, account_id: str, signup_review_due: bool) -> None:
        change = {"$set": {"proven": True, "signup_review_due": signup_review_due}}
        await self._records.update({"_id": account_id}, change)

    async def mark_signup_reviewed(self, account_id: str) -> None:
        await self._records.update({"_id": account_id}, {"$set": {"signup_review_due": False}})

    async def delete(self, account_id: str) -> None:
        await self._records.delete({"_id": account_id})


def tier_filter(tier: str) -> Document:
    """The accounts to which `access_of` gives this tier. A test holds the two together."""
    subscribed = {"assignment": None, "subscription.tier": tier}
    return {"$or": [{"assignment.tier": tier}, subscribed]}


def status_filter(status: Status) -> Document:
    """The accounts to which `access_of` gives this status. A test holds the two together."""
    if status == "suspended":
        return {"suspended": True}
    cases: list[Document] = [{"assignment": None, "subscription.status": status}]
    if status == "active":
        cases.append({"assignment": {"$ne": None}})
    return {"suspended": False, "$or": cases}
