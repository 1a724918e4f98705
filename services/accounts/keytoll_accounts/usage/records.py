"""Each account's calls, a document for each month."""

from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, timedelta

from pydantic import BaseModel
from pymongo import UpdateOne

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_chassis.storage.store import Store
from keytoll_contracts.gateway import AccountItems, AccountTallies, UsageCounted

KEPT_FOR = timedelta(days=2 * 366)


class Totals(BaseModel):
    counted: int = 0
    returned: int = 0


class MonthUsage(Record):
    """Its id is ACCOUNT|YYYY-MM. `tallies` has the usage counters, named EPOCH|DAY|KIND|PRICE."""

    COLLECTION = "usage"
    INDEXES = (expiring("expires_at"),)

    tallies: dict[str, Totals] = {}
    # Named EPOCH|DAY|KIND. They stand apart, as release 0.1 reads every tally as calls.
    credit_tallies: dict[str, Totals] = {}
    expires_at: datetime


def month_id(account_id: str, day: date) -> str:
    return f"{account_id}|{day:%Y-%m}"


class UsageRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(MonthUsage)

    async def by_ids(self, month_ids: Iterable[str]) -> dict[str, MonthUsage]:
        found = await self._records.find({"_id": {"$in": list(month_ids)}})
        return {month.id: month for month in found}

    async def oldest(self, account_id: str, limit: int, after: str | None) -> list[MonthUsage]:
        query = {"_id": {"$regex": rf"^{account_id}\|", "$gt": after or ""}}
        return await self._records.find(query, [("_id", 1)], limit)

    async def add(self, report: UsageCounted) -> None:
        await self._records.bulk([each for one in report.accounts for each in _updates(one)])

    async def add_credit_tallies(self, reports: Iterable[AccountItems]) -> None:
        await self._records.bulk([each for one in reports for each in _credit_updates(one)])

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"_id": {"$regex": rf"^{account_id}\|"}})


def _updates(report: AccountTallies) -> Iterator[UpdateOne]:
    months: dict[date, dict[str, int]] = {}
    for tally in report.tallies:
        path = f"tallies.{tally.life}|{tally.day.day}|{tally.kind}|{tally.price_micros}"
        totals = months.setdefault(tally.day.replace(day=1), {})
        totals[f"{path}.counted"] = tally.counted
        totals[f"{path}.returned"] = tally.returned
    return _keep_largest(report.account_id, months)


def _credit_updates(report: AccountItems) -> Iterator[UpdateOne]:
    months: dict[date, dict[str, int]] = {}
    for tally in report.tallies:
        if tally.kind != "budget":
            path = f"credit_tallies.{report.life}|{tally.day.day}|{tally.kind}"
            totals = months.setdefault(tally.day.replace(day=1), {})
            totals[f"{path}.counted"] = tally.counted
            totals[f"{path}.returned"] = tally.returned
    return _keep_largest(report.account_id, months)


def _keep_largest(account_id: str, months: dict[date, dict[str, int]]) -> Iterator[UpdateOne]:
    """The counters only grow, so keeping the largest makes repeats and any order harmless."""
    for first, totals in months.items():
        expires_at = datetime(first.year, first.month, 1, tzinfo=UTC) + KEPT_FOR
        change = {"$max": totals, "$setOnInsert": {"expires_at": expires_at}}
        yield UpdateOne({"_id": month_id(account_id, first)}, change, upsert=True)
