"""What has accrued, and the ledger of what is billed."""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from pydantic import BaseModel
from pymongo import IndexModel, UpdateOne

from keytoll_chassis.storage.mongo import Database, Record
from keytoll_chassis.storage.store import Store
from keytoll_contracts.gateway import AccountTallies, UsageCounted


class OverageCounter(BaseModel):
    price_micros: int
    counted: int
    returned: int


class SpendCap(BaseModel):
    at: datetime  # first, so that MongoDB's $max keeps the latest
    micros: int | None


class Accrual(Record):
    """An account's overage in one month: a counter for each epoch of Redis, day and price."""

    COLLECTION = "accruals"
    INDEXES = (IndexModel("account_id"), IndexModel([("unbilled", 1), ("account_id", 1)]))

    account_id: str
    month: str
    totals: dict[str, OverageCounter]
    cap: SpendCap | None = None  # in force at the month's latest call of overage
    unbilled: bool
    revision: int


class Entry(Record):
    """A sum that is billed, or about to be. It is written before Stripe is called."""

    COLLECTION = "ledger"
    INDEXES = (IndexModel("account_id"),)

    account_id: str
    amount: int  # in the currency's smallest unit
    currency: str
    description: str
    created_at: datetime
    # `waiting` is a pending item in Stripe. `waived` is never billed.
    state: Literal["intended", "waiting", "invoiced", "waived"] = "intended"
    invoice_id: str | None = None
    item_id: str | None = None
    attempt: int = 0
    closed: bool = False  # nothing in Stripe can make it due again
    replaced_items: list[str] = []  # items of it that no invoice will collect


class AccrualRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(Accrual)

    async def of_account(self, account_id: str) -> list[Accrual]:
        return await self._records.find({"account_id": account_id})

    async def unbilled_after(self, account_id: str, limit: int) -> list[Accrual]:
        query = {"unbilled": True, "account_id": {"$gt": account_id}}
        return await self._records.find(query, [("account_id", 1)], limit)

    async def add(self, report: UsageCounted) -> None:
        await self._records.bulk([each for one in report.accounts for each in _updates(one)])

    async def mark_billed(self, accrual: Accrual) -> None:
        """A month that has grown since it was read keeps its flag."""
        unchanged = {"_id": accrual.id, "revision": accrual.revision}
        await self._records.update(unchanged, {"$set": {"unbilled": False}})

    async def mark_unbilled(self, account_id: str) -> None:
        change = {"$set": {"unbilled": True}, "$inc": {"revision": 1}}
        await self._records.update_all({"account_id": account_id}, change)

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})


class LedgerRepository:
    def __init__(self, store: Store | Database) -> None:
        self._records = store.collection(Entry)

    async def get(self, entry_id: str) -> Entry | None:
        return await self._records.get(entry_id)

    async def of_account(self, account_id: str) -> list[Entry]:
        return await self._records.find({"account_id": account_id})

    async def save(self, entry: Entry) -> None:
        await self._records.save(entry)

    async def delete(self, entry_id: str) -> None:
        await self._records.delete({"_id": entry_id})

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})


def _updates(account: AccountTallies) -> Iterator[UpdateOne]:
    """The counters only grow, so keeping the largest makes repeats and any order harmless."""
    caps = {cap.month: cap for cap in account.spend_caps}
    for tally in account.tallies:
        if tally.kind != "overage":
            continue
        month = f"{tally.day:%Y-%m}"
        path = f"totals.{tally.life}_{tally.day.day}_{tally.price_micros}"
        largest: dict[str, object] = {
            f"{path}.counted": tally.counted,
            f"{path}.returned": tally.returned,
        }
        cap = caps.get(tally.day.replace(day=1))
        if cap:
            largest["cap"] = SpendCap(at=cap.at, micros=cap.micros).model_dump()
        yield UpdateOne(
            {"_id": f"{account.account_id}:{month}"},
            {
                "$max": largest,
                "$set": {f"{path}.price_micros": tally.price_micros, "unbilled": True},
                "$inc": {"revision": 1},
                "$setOnInsert": {"account_id": account.account_id, "month": month},
            },
            upsert=True,
        )
