"""What billing stores of each account."""

from collections.abc import Sequence
from datetime import datetime

from pydantic import BaseModel
from pymongo import IndexModel

from keytoll_billing.stripe_api.models import Reversal
from keytoll_chassis.storage.mongo import Database, Record
from keytoll_chassis.storage.store import Store
from keytoll_contracts.subscription import Subscription


class OperatorSettings(BaseModel):
    """Billing's copy of what an operator has set on the account."""

    assigned_tier: str | None = None
    suspended: bool = False


class ServedPlan(BaseModel):
    tier: str
    price_id: str | None


class Customer(Record):
    """Its id is the account's. It is written only under the customer's lease."""

    COLLECTION = "customers"
    INDEXES = (
        IndexModel("stripe_id"),
        IndexModel("review_at"),
        IndexModel([("unconfirmed", 1), ("_id", 1)]),
    )

    email: str
    stripe_id: str | None = None
    billable: bool = False  # has subscribed, has opened the portal, or was imported
    operator: OperatorSettings = OperatorSettings()
    subscription: Subscription | None = None  # as last published
    unconfirmed: bool = False  # no reconcile has yet seen that accounts has `subscription`

    # What earlier decisions knew, and Stripe's present state does not tell.
    price_id: str | None = None  # the price that was last served
    known_tiers: dict[str, str] = {}  # the last known tier of each live subscription
    settled: list[str] = []  # subscriptions whose first invoice is known to have settled
    never_served: list[str] = []  # subscriptions that ended before any payment had arrived
    dismissed_invoices: list[str] = []  # voided upgrades that are no longer in effect
    served_before: dict[str, ServedPlan] = {}  # by the id of an upgrade's unpaid invoice
    moved_to_quota: str | None = None  # a subscription that has moved to a monthly quota
    sellers_cancel_at: datetime | None = None
    pending_upgrade: str | None = None  # an invoice that waits for the card's holder
    portal_opened_at: datetime | None = None
    unscheduled_until: datetime | None = None  # a schedule would lock the open portal
    reversals: list[Reversal] = []
    cards_detached_for: datetime | None = None

    seen: dict[str, str] = {}  # a digest of each subscription, for reconciling
    review_at: datetime | None = None  # when to decide again, even with no event
    billed_period: str | None = None  # overage was last billed when this period began
    settle_after: datetime | None = None  # until then a reconcile does not try to bill overage
    failed_purchases: int = 0
    problem: str | None = None  # only release 0.1 uses it


class CustomerRepository:
    def __init__(self, store: Store | Database) -> None:
        self._records = store.collection(Customer)

    async def get(self, account_id: str) -> Customer | None:
        return await self._records.get(account_id)

    async def by_ids(self, account_ids: Sequence[str]) -> dict[str, Customer]:
        found = await self._records.find({"_id": {"$in": account_ids}})
        return {customer.id: customer for customer in found}

    async def by_stripe_id(self, stripe_id: str) -> Customer | None:
        return await self._records.find_one({"stripe_id": stripe_id})

    async def by_stripe_ids(self, stripe_ids: Sequence[str]) -> dict[str, Customer]:
        found = await self._records.find({"stripe_id": {"$in": stripe_ids}})
        return {str(customer.stripe_id): customer for customer in found}

    async def page(self, after: str, limit: int, only_unconfirmed: bool) -> list[Customer]:
        query: dict[str, object] = {"_id": {"$gt": after}}
        if only_unconfirmed:
            query["unconfirmed"] = True
        return await self._records.find(query, [("_id", 1)], limit)

    async def due_for_review(self, by: datetime, limit: int) -> list[Customer]:
        return await self._records.find({"review_at": {"$lte": by}}, [("review_at", 1)], limit)

    async def confirm(self, account_id: str, version: int) -> None:
        """Needs no lease: it does nothing if a later version has been published."""
        unchanged = {"_id": account_id, "subscription.version": version}
        await self._records.update(unchanged, {"$set": {"unconfirmed": False}})

    async def postpone_review(self, account_id: str, due_by: datetime, until: datetime) -> None:
        """Needs no lease: it does nothing if the review has set a later time, or none."""
        still_due = {"_id": account_id, "review_at": {"$lte": due_by}}
        await self._records.update(still_due, {"$set": {"review_at": until}})

    async def save(self, customer: Customer) -> None:
        await self._records.save(customer)

    async def delete(self, account_id: str) -> None:
        await self._records.delete({"_id": account_id})
