"""Usage by day, key and label, and each key budget's use."""

from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any, Literal

from pydantic import BaseModel
from pymongo import UpdateOne

from keytoll_accounts.usage.records import Totals, month_id
from keytoll_chassis.storage.mongo import Document, Record, expiring
from keytoll_chassis.storage.store import Store
from keytoll_contracts.gateway import AccountItems, UsageLine

KEPT_FOR = timedelta(days=400)
_BUDGET_KEPT_FOR = timedelta(days=62)

Grouping = Literal["day", "key_id", "label"]


class LineTotals(BaseModel):
    units: Totals = Totals()
    calls: Totals = Totals()
    estimated_units: int = 0


class Line(Record):
    """Its id is ACCOUNT|DAY|KEY|LABEL, so that the id's index finds an account's days."""

    COLLECTION = "usage_lines"
    INDEXES = (expiring("expires_at"),)

    day: str  # YYYY-MM-DD
    key_id: str
    label: str
    totals: dict[str, LineTotals] = {}  # by the epoch of Redis's data
    expires_at: datetime


class BudgetUsage(Record):
    """Its id is ACCOUNT|YYYY-MM|BUDGET. `tallies` are named EPOCH|DAY."""

    COLLECTION = "budget_usage"
    INDEXES = (expiring("expires_at"),)

    tallies: dict[str, Totals] = {}
    expires_at: datetime


def _midnight(day: date) -> datetime:
    return datetime(day.year, day.month, day.day, tzinfo=UTC)


def _line_id(account_id: str, line: UsageLine) -> str:
    return f"{account_id}|{line.day}|{line.key_id}|{line.label}"


def _of_days(account_id: str, first: date, last: date) -> dict[str, str]:
    # "}" is the character after "|", so this ends just past the last day's ids.
    return {"$gte": f"{account_id}|{first}|", "$lt": f"{account_id}|{last}}}"}


def _of_account(account_id: str) -> dict[str, str]:
    return _of_days(account_id, date.min, date.max)


def _net(field: str) -> Document:
    """An expression for what one epoch of a line has counted, less what it has returned."""
    return {"$subtract": [f"$$this.v.{field}.counted", f"$$this.v.{field}.returned"]}


class LineRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(Line)

    async def page(
        self,
        account_id: str,
        days: tuple[date, date],
        key_id: str | None,
        limit: int,
        after: str | None,
    ) -> list[Line]:
        """`after` is an id without its account."""
        query: dict[str, object] = {
            "_id": {**_of_days(account_id, *days), "$gt": f"{account_id}|{after or ''}"}
        }
        if key_id:
            query["key_id"] = key_id
        return await self._records.find(query, [("_id", 1)], limit)

    async def oldest(self, account_id: str, limit: int, after: str | None) -> list[Line]:
        query = {"_id": {**_of_account(account_id), "$gt": after or ""}}
        return await self._records.find(query, [("_id", 1)], limit)

    async def sums(
        self, account_id: str, days: tuple[date, date], limit: int
    ) -> dict[Grouping, list[dict[str, Any]]]:
        """For each grouping, its largest groups: their `_id`, `units` and `calls`."""
        groupings: tuple[Grouping, ...] = ("day", "key_id", "label")
        epochs = {"$objectToArray": "$totals"}
        units, calls = _net("units"), _net("calls")
        facets = {
            name: [
                {
                    "$group": {
                        "_id": f"${name}",
                        "units": {"$sum": {"$sum": {"$map": {"input": epochs, "in": units}}}},
                        "calls": {"$sum": {"$sum": {"$map": {"input": epochs, "in": calls}}}},
                    }
                },
                {"$sort": dict.fromkeys(["units", "calls", "_id"], -1)},
                {"$limit": limit},
            ]
            for name in groupings
        }
        (found,) = await self._records.aggregate(
            [
                {"$match": {"_id": _of_days(account_id, *days)}},
                {"$facet": facets},
            ]
        )
        return {name: found[name] for name in groupings}

    async def has_news(self, report: AccountItems) -> bool:
        """Whether it tells of a call or a unit that is not stored yet."""
        reported = {_line_id(report.account_id, line): line for line in report.lines}
        found = await self._records.find({"_id": {"$in": list(reported)}})
        stored = {line.id: line.totals.get(report.life) for line in found}
        for line_id, line in reported.items():
            known = stored.get(line_id) or LineTotals()
            if line.units.counted > known.units.counted or line.calls.counted > known.calls.counted:
                return True
        return False

    async def add(self, reports: Iterable[AccountItems]) -> None:
        await self._records.bulk([_update(one, line) for one in reports for line in one.lines])

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"_id": _of_account(account_id)})


def _update(report: AccountItems, line: UsageLine) -> UpdateOne:
    path = f"totals.{report.life}"
    largest = {
        f"{path}.units.counted": line.units.counted,
        f"{path}.units.returned": line.units.returned,
        f"{path}.calls.counted": line.calls.counted,
        f"{path}.calls.returned": line.calls.returned,
        f"{path}.estimated_units": line.estimated_units,
    }
    fixed = {
        "day": str(line.day),
        "key_id": line.key_id,
        "label": line.label,
        "expires_at": _midnight(line.day) + KEPT_FOR,
    }
    change = {"$max": largest, "$setOnInsert": fixed}
    return UpdateOne({"_id": _line_id(report.account_id, line)}, change, upsert=True)


def budget_usage_id(account_id: str, day: date, budget_id: str) -> str:
    return f"{month_id(account_id, day)}|{budget_id}"


class BudgetRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(BudgetUsage)

    async def by_ids(self, record_ids: Sequence[str]) -> list[BudgetUsage]:
        if not record_ids:
            return []
        return await self._records.find({"_id": {"$in": record_ids}})

    async def oldest(self, account_id: str, limit: int, after: str | None) -> list[BudgetUsage]:
        query = {"_id": {**_of_account(account_id), "$gt": after or ""}}
        return await self._records.find(query, [("_id", 1)], limit)

    async def add(self, reports: Iterable[AccountItems]) -> None:
        updates = []
        for report in reports:
            for tally in report.tallies:
                if tally.kind != "budget" or tally.budget_id is None:
                    continue
                path = f"tallies.{report.life}|{tally.day.day}"
                change = {
                    "$max": {f"{path}.counted": tally.counted, f"{path}.returned": tally.returned},
                    "$setOnInsert": {"expires_at": _midnight(tally.day) + _BUDGET_KEPT_FOR},
                }
                record_id = budget_usage_id(report.account_id, tally.day, tally.budget_id)
                updates.append(UpdateOne({"_id": record_id}, change, upsert=True))
        await self._records.bulk(updates)

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"_id": _of_account(account_id)})
