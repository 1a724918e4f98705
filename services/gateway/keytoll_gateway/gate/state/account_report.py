"""All that Redis has of one account, as the contracts' models. No I/O."""

import hashlib
from collections.abc import Iterator
from typing import Any

from keytoll_catalog.allowances import warnings_reached
from keytoll_contracts.access import Balance, Usage
from keytoll_gateway.gate.state import periods
from keytoll_gateway.gate.state.cached_plan import read_plan
from keytoll_gateway.gate.state.layouts import (
    COUNTERS,
    CREDIT_STATE,
    HOLD,
    KEY_BUDGET,
    LINE,
    NO_CAP,
)

Fields = dict[bytes, bytes]
Row = tuple[bytes, list[bytes], list[Any]]  # an account's part of read_accounts.lua's reply

KEEP_LAPSED_HOLD_MS = 3_600_000
# A call that began before midnight can be refunded for this long after it.
_KEEP_TALLY_MS = 3_600_000
_KEEP_REFUSAL_MS = 300_000
_CLOCK_SKEW_MS = 500  # between a primary and the replica that takes over
_BILLING_KINDS = ("plain", "quota", "overage")


def fingerprint(value: bytes) -> str:
    return hashlib.sha1(value, usedforsecurity=False).hexdigest()


class AccountReport:
    def __init__(self, account_id: bytes, row: Row, now: int) -> None:
        packed, flat, credits = row
        self.account_id = account_id.decode()
        self.sha1 = fingerprint(packed)
        self._now = now
        self._counters = COUNTERS.unpack(packed)
        self._fields = dict(zip(flat[::2], flat[1::2], strict=True))
        self._by_kind = _by_kind(self._fields)
        self._credits_version = credits[0] if credits else None
        self._credits = [CREDIT_STATE.unpack(each) for each in credits[1:]]
        self._closed_before = min(self._counters.day, (now - _KEEP_TALLY_MS) // periods.DAY_MS)

    @property
    def is_whole(self) -> bool:
        """False if an eviction took the account's hash."""
        return b"flushed" in self._fields

    def usage(self) -> Usage:
        counters = self._counters
        budgets = {name: KEY_BUDGET.unpack(value) for name, value in self._named(b"budget")}
        return Usage(
            account_id=self.account_id,
            day=periods.to_date(counters.day),
            day_calls=counters.day_units,
            month_calls=counters.month_units,
            quota_calls=counters.quota_used + counters.overage_units,
            overage_calls=counters.overage_units,
            overage_micros=counters.overage_micros,
            credit_units=counters.credit_units,
            budgets_used={
                name.decode(): budget.used
                for name, budget in budgets.items()
                if budget.month == counters.month and budget.used
            },
        )

    def balance(self) -> Balance:
        return Balance(
            account_id=self.account_id,
            units=self._counters.balance,
            remaining={
                grant.id.decode(): grant.remaining
                for grant in self._credits
                if grant.id and grant.expires_at > self._now
            },
            version=self._credits_version or 0,
            at=periods.to_time(self._now),
        )

    def messages(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """An AccountTallies and an AccountItems."""
        life, lines = self._fields[b"life"], []
        keys_used: dict[bytes, int] = {}
        reported_at = int(self._fields.get(b"reported_at", 0)) - _CLOCK_SKEW_MS
        for name, value in self._named(b"line"):
            line = LINE.unpack(value)
            day, _, key_and_label = name.partition(b":")
            if line.changed_at < reported_at and int(day) >= self._closed_before:
                continue
            key_id, _, label = key_and_label.partition(b" ")
            if line.called_at > keys_used.get(key_id, 0):
                keys_used[key_id] = line.called_at
            if line.calls:  # a call that is only held has used its key, and nothing more
                lines.append(
                    {
                        "day": periods.to_date(int(day)),
                        "key_id": key_id,
                        "label": label,
                        "units": {"counted": line.units, "returned": line.units_returned},
                        "calls": {"counted": line.calls, "returned": line.calls_returned},
                        "estimated_units": line.estimated_units,
                    }
                )
        billed, others = _tallies(self._fields, self._by_kind)
        counted = {
            "account_id": self.account_id,
            "tallies": billed,
            "levels": list(self._levels()),
            "keys_used": {key_id: at / 1000 for key_id, at in keys_used.items()},
            "spend_caps": list(self._spend_caps()),
        }
        itemized: dict[str, Any] = {"account_id": self.account_id, "life": life}
        itemized |= {"tallies": others, "lines": lines}
        if b"refused_at" in self._fields:
            itemized["refused_at"] = int(self._fields[b"refused_at"]) / 1000
        if self._credits:
            spent = {
                grant.id: {"counted": grant.counted, "returned": grant.returned}
                for grant in self._credits
                if grant.counted or grant.returned
            }
            itemized |= {"debt": spent.pop(b"", None), "credits_spent": spent}
            itemized["balance"] = self.balance()
        return counted, itemized

    def old_fields(self) -> list[dict[str, str]]:
        """What need not be reported again, with its fingerprints. A group goes whole or stays."""
        return [
            {name.decode(): fingerprint(self._fields.get(name, b"")) for name in group}
            for group in self._old_groups()
        ]

    def _old_groups(self) -> Iterator[list[bytes]]:
        for name, _ in self._named(b"counted"):
            if int(name.partition(b":")[0]) < self._closed_before:
                yield [b"counted:" + name, b"returned:" + name]
        for name, _ in self._named(b"line"):
            if int(name.partition(b":")[0]) < self._closed_before:
                yield [b"line:" + name]
        for month, _ in self._named(b"cap"):
            if periods.month_after(int(month)) <= self._closed_before:  # with its last tallies
                yield [b"cap:" + month, b"cap_at:" + month]
        for name, value in self._named(b"budget"):
            budget = KEY_BUDGET.unpack(value)
            if budget.month < self._counters.month and not budget.held:
                yield [b"budget:" + name]
        for name, value in self._named(b"hold"):
            if 0 < HOLD.unpack(value).lapsed_at < self._now - KEEP_LAPSED_HOLD_MS:
                yield [b"hold:" + name]
        if int(self._fields.get(b"refused_at", self._now)) < self._now - _KEEP_REFUSAL_MS:
            yield [b"refused_at"]

    def _named(self, kind: bytes) -> list[tuple[bytes, bytes]]:
        return self._by_kind.get(kind, [])

    def _levels(self) -> Iterator[dict[str, Any]]:
        if b"plan" not in self._fields:
            return
        counters = self._counters
        for quota in read_plan(self._fields[b"plan"]).in_month(counters.month).allowances:
            if quota.window == "day":
                period, used = counters.day, counters.day_units
            elif quota.window == "month":
                period, used = counters.month, counters.quota_used
            else:
                continue
            if warnings_reached(used, quota.size):
                first_day = periods.to_date(period)
                yield {
                    "quota": quota.window,
                    "period": first_day,
                    "used": used,
                    "limit": quota.size,
                }

    def _spend_caps(self) -> Iterator[dict[str, Any]]:
        for month, cap in self._named(b"cap"):
            yield {
                "month": periods.to_date(int(month)),
                "micros": None if int(cap) == NO_CAP else int(cap),
                "at": int(self._fields[b"cap_at:" + month]) / 1000,
            }


def tallies_of_format_1(account_id: bytes, fields: Fields) -> dict[str, Any]:
    """An AccountTallies, from the hash that the first release kept. Its tallies have our names."""
    by_kind = _by_kind(fields)
    return {
        "account_id": account_id,
        "tallies": _tallies(fields, by_kind)[0],
        "keys_used": {key_id: int(at) / 1000 for key_id, at in by_kind.get(b"used", [])},
    }


def _by_kind(fields: Fields) -> dict[bytes, list[tuple[bytes, bytes]]]:
    """The fields that are named KIND:NAME."""
    found: dict[bytes, list[tuple[bytes, bytes]]] = {}
    for field, value in fields.items():
        if b":" in field:
            kind, _, name = field.partition(b":")
            found.setdefault(kind, []).append((name, value))
    return found


def _tallies(
    fields: Fields, by_kind: dict[bytes, list[tuple[bytes, bytes]]]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Each Tally, and each UnitTally."""
    billed, others = [], []
    for name, counted in by_kind.get(b"counted", []):
        day, kind, subject = name.decode().split(":", 2)
        tally = {
            "day": periods.to_date(int(day)),
            "kind": kind,
            "counted": int(counted),
            "returned": int(fields.get(b"returned:" + name, 0)),
        }
        if kind in _BILLING_KINDS:
            billed.append(tally | {"life": fields[b"life"], "price_micros": int(subject)})
        else:
            others.append(tally | {"budget_id": subject if kind == "budget" else None})
    return billed, others
