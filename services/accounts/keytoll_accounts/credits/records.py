"""The ledger: each account's grants, and what it knows of their spending."""

from collections.abc import Iterable, Sequence
from datetime import datetime

from pydantic import BaseModel
from pymongo import IndexModel, UpdateOne

from keytoll_chassis.storage.mongo import Document, Record
from keytoll_chassis.storage.store import Store
from keytoll_contracts.access import Totals
from keytoll_contracts.credits import AutoTopUp, Source
from keytoll_contracts.gateway import AccountItems


def _due_index(field: str) -> IndexModel:
    """It leaves out the many records that have nothing due."""
    return IndexModel(field, partialFilterExpression={field: {"$type": "date"}})


def _due(now: datetime) -> Document:
    """It names the type, so that a partial index serves it."""
    return {"$type": "date", "$lte": now}


class Adjustment(BaseModel):
    """What refunds and disputes had taken back in all, from this time on."""

    time: datetime
    taken_back: int
    refunded_units: int
    disputed_units: int
    overdrawn: int = 0  # the part of `taken_back` that was spent already, so other funds paid it


class Grant(Record):
    """Its `units` never change, and it is deleted only with its account."""

    COLLECTION = "credit_grants"
    INDEXES = (
        IndexModel([("account_id", 1), ("number", -1)]),
        IndexModel([("account_id", 1), ("_id", 1)]),
        IndexModel([("open", 1), ("account_id", 1)], partialFilterExpression={"open": True}),
        _due_index("review_at"),
        _due_index("remind_at"),
    )

    account_id: str
    number: int = 0  # its place in the account's ledger
    source: Source
    units: int
    created_at: datetime
    expires_at: datetime | None = None
    pack: str | None = None
    price_micros: int | None = None
    invoice_id: str | None = None
    purchase_version: int = 0
    adjustments: list[Adjustment] = []
    spent: dict[str, Totals] = {}  # by the epoch of Redis's data
    open: bool = True  # the gate is sent it
    review_at: datetime | None = None  # when to see whether it can be closed
    remind_at: datetime | None = None  # when to mail that it expires


class PackTerms(BaseModel):
    price_micros: int
    units: int


class TopUpAttempt(BaseModel):
    id: str
    pack: str
    price_micros: int
    started_at: datetime
    resend_at: datetime


class Wallet(Record):
    """Its id is an account's. It has what holds for all of that account's grants."""

    COLLECTION = "wallets"
    INDEXES = (_due_index("attempt.resend_at"),)

    version: int = 0
    debt: dict[str, Totals] = {}  # by the epoch of Redis's data
    filled_to: int = 0  # the balance after credits were last added
    warned: list[str] = []  # the warnings of a low balance that have gone since then
    auto_top_up: AutoTopUp | None = None
    agreed_terms: PackTerms | None = None  # of its pack, when `auto_top_up` was set
    attempt: TopUpAttempt | None = None
    failures: int = 0  # of automatic top-ups, in a row
    paused_until: datetime | None = None  # after an attempt that billing could not make
    month: str | None = None  # YYYY-MM
    month_micros: int = 0  # bought automatically in that month, the open attempt included
    changed_at: datetime | None = None  # an earlier refusal says nothing of the present state


class GrantRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(Grant)

    async def get(self, grant_id: str) -> Grant | None:
        return await self._records.get(grant_id)

    async def open_of(self, account_ids: Sequence[str]) -> list[Grant]:
        """Each account's in the order in which they were made."""
        if not account_ids:
            return []
        found = await self._records.find({"open": True, "account_id": {"$in": account_ids}})
        return sorted(found, key=lambda grant: grant.number)

    async def newest(self, account_id: str, limit: int, before: int | None) -> list[Grant]:
        query: dict[str, object] = {"account_id": account_id}
        if before is not None:
            query["number"] = {"$lt": before}
        return await self._records.find(query, [("number", -1)], limit)

    async def by_id_order(self, account_id: str, limit: int, after: str | None) -> list[Grant]:
        query = {"account_id": account_id, "_id": {"$gt": after or ""}}
        return await self._records.find(query, [("_id", 1)], limit)

    async def due_for_review(self, now: datetime, limit: int) -> list[Grant]:
        return await self._records.find({"review_at": _due(now)}, limit=limit)

    async def due_for_reminder(self, now: datetime, limit: int) -> list[Grant]:
        return await self._records.find({"remind_at": _due(now)}, limit=limit)

    async def save(self, grant: Grant) -> None:
        await self._records.save(grant)

    async def add_spending(self, reports: Iterable[AccountItems], review_at: datetime) -> None:
        """Totals that it has seen before change nothing, so that a used-up grant can be closed."""
        updates = []
        for report in reports:
            for grant_id, totals in report.credits_spent.items():
                path = f"spent.{report.life}"
                largest = {f"{path}.counted": totals.counted, f"{path}.returned": totals.returned}
                is_news = [
                    {f"{path}.counted": {"$not": {"$gte": totals.counted}}},
                    {f"{path}.returned": {"$not": {"$gte": totals.returned}}},
                ]
                query = {"_id": grant_id, "account_id": report.account_id, "$or": is_news}
                change = {"$max": largest, "$set": {"open": True, "review_at": review_at}}
                updates.append(UpdateOne(query, change))
        await self._records.bulk(updates)

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})


class WalletRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(Wallet)

    async def get(self, account_id: str) -> Wallet:
        """An empty one for an account that has none yet."""
        return await self._records.get(account_id) or Wallet(id=account_id)

    async def by_ids(self, account_ids: Sequence[str]) -> dict[str, Wallet]:
        if not account_ids:
            return {}
        found = await self._records.find({"_id": {"$in": account_ids}})
        return {wallet.id: wallet for wallet in found}

    async def due_for_resend(self, now: datetime, limit: int) -> list[Wallet]:
        return await self._records.find({"attempt.resend_at": _due(now)}, limit=limit)

    async def save(self, wallet: Wallet) -> None:
        await self._records.save(wallet)

    async def add_debts(self, reports: Iterable[AccountItems]) -> None:
        updates = []
        for report in reports:
            if report.debt:
                debt = report.debt
                path = f"debt.{report.life}"
                largest = {f"{path}.counted": debt.counted, f"{path}.returned": debt.returned}
                change = {"$max": largest}
                updates.append(UpdateOne({"_id": report.account_id}, change, upsert=True))
        await self._records.bulk(updates)

    async def delete(self, account_id: str) -> None:
        await self._records.delete({"_id": account_id})
