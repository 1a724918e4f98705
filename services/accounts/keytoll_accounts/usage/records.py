"""Each account's calls, a document for each month."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta

from pydantic import BaseModel
from pymongo import UpdateOne

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_contracts.gateway import AccountTallies


class Totals(BaseModel):
    counted: int = 0
    returned: int = 0


class MonthUsage(Record):
    """Its id is ACCOUNT|YYYY-MM, and a tally's name is LIFE|DAY|KIND|PRICE."""

    COLLECTION = "usage"
    INDEXES = (expiring("expires_at"),)

    tallies: dict[str, Totals] = {}
    expires_at: datetime


KEPT_FOR = timedelta(days=2 * 366)


def month_id(account_id: str, day: date) -> str:
    return f"{account_id}|{day:%Y-%m}"


def raise_totals(report: AccountTallies) -> Iterator[UpdateOne]:
    months: dict[date, dict[str, int]] = {}
    for tally in report.tallies:
        name = f"tallies.{tally.life}|{tally.day.day}|{tally.kind}|{tally.price_micros}"
        totals = months.setdefault(tally.day.replace(day=1), {})
        totals[f"{name}.counted"], totals[f"{name}.returned"] = tally.counted, tally.returned
    for first, totals in months.items():
        expires_at = datetime(first.year, first.month, 1, tzinfo=UTC) + KEPT_FOR
        change = {"$max": totals, "$setOnInsert": {"expires_at": expires_at}}
        yield UpdateOne({"_id": month_id(report.account_id, first)}, change, upsert=True)
