"""Each attempt to buy a pack. They are written only under their customer's lease."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from pymongo import IndexModel

from keytoll_billing.stripe_api.models import Order
from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_chassis.storage.store import Store
from keytoll_contracts.credits import TopUpFailure


class PackPurchase(Record):
    """It is saved with the id of its invoice or its session, before either can take money."""

    COLLECTION = "pack_purchases"
    INDEXES = (
        IndexModel([("account_id", 1), ("state", 1), ("version", -1)]),
        IndexModel("request_ids"),
        IndexModel("intent_id"),
        IndexModel("review_at"),
        expiring("forget_at"),
    )

    account_id: str
    order: Order
    created_at: datetime
    request_ids: list[str] = []  # by which a retry finds it
    state: Literal["open", "paid", "failed"] = "open"
    by_checkout: bool = False
    session_id: str | None = None
    invoice_id: str | None = None
    payable_until: datetime | None = None  # the customer has been given a page to pay on
    processing: bool = False
    failure: TopUpFailure | None = None
    review_at: datetime | None = None  # when to look at Stripe, or to see that accounts knows
    forget_at: datetime | None = None
    # Once it is paid. Amounts are in the currency's smallest unit.
    version: int = 0
    paid_at: datetime | None = None
    intent_id: str | None = None
    total: int = 0
    refunded: int = 0
    disputed: int = 0


class PurchaseRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(PackPurchase)

    async def get(self, purchase_id: str) -> PackPurchase | None:
        return await self._records.get(purchase_id)

    async def by_ids(self, purchase_ids: Sequence[str]) -> dict[str, PackPurchase]:
        found = await self._records.find({"_id": {"$in": purchase_ids}})
        return {purchase.id: purchase for purchase in found}

    async def by_intent(self, intent_id: str | None) -> PackPurchase | None:
        return await self._records.find_one({"intent_id": intent_id}) if intent_id else None

    async def by_request(
        self, account_id: str, request_ids: Sequence[str], since: datetime
    ) -> PackPurchase | None:
        """One that this request began, and that is still open or was paid since then."""
        return await self._records.find_one(
            {
                "request_ids": {"$in": request_ids},
                "account_id": account_id,
                "$or": [{"state": "open"}, {"state": "paid", "paid_at": {"$gte": since}}],
            }
        )

    async def open_for(self, account_id: str) -> list[PackPurchase]:
        return await self._records.find({"account_id": account_id, "state": "open"})

    async def last_changed(self, account_id: str) -> PackPurchase | None:
        """Among those that were paid."""
        paid = {"account_id": account_id, "state": "paid"}
        return await self._records.find_one(paid, [("version", -1)])

    async def of_account(self, account_id: str) -> list[PackPurchase]:
        return await self._records.find({"account_id": account_id})

    async def due_for_review(self, by: datetime, limit: int) -> list[PackPurchase]:
        return await self._records.find({"review_at": {"$lte": by}}, [("review_at", 1)], limit)

    async def postpone_review(self, purchase_id: str, due_by: datetime, until: datetime) -> None:
        """Needs no lease: it does nothing if the review has set a later time, or none."""
        still_due = {"_id": purchase_id, "review_at": {"$lte": due_by}}
        await self._records.update(still_due, {"$set": {"review_at": until}})

    async def confirm(self, purchase: PackPurchase) -> None:
        """Needs no lease: it does nothing if a later version has been published."""
        unchanged = {"_id": purchase.id, "version": purchase.version}
        await self._records.update(unchanged, {"$set": {"review_at": None}})

    async def save(self, purchase: PackPurchase) -> None:
        await self._records.save(purchase)

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})
