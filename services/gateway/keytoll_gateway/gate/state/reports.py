"""Publishing the counters. A sweep takes every account that changed since the last one began."""

import asyncio
import secrets
from typing import Any

from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.gateway import UsageCounted
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.state import periods
from keytoll_gateway.gate.state.cached_plan import CachedPlan, read_plan
from keytoll_gateway.gate.state.scripts import Scripts

Row = tuple[bytes, list[bytes], list[int]]  # an account, its hash, and its day's counters
Old = tuple[str, list[bytes], list[int]]  # an account, and fields to drop if they hold these values

_PER_MESSAGE = 100
# A call that began before midnight can be given back for this long after it.
_KEEP_TALLY_MS = 3_600_000
_KEEP_KEY_USE_MS = 300_000
_NO_CAP = -1  # as in admit.lua


class Reports:
    def __init__(self, scripts: Scripts, bus: Bus, accounts_per_second: int) -> None:
        self._scripts = scripts
        self._bus = bus
        self._pause = _PER_MESSAGE / accounts_per_second

    async def routine(self) -> None:
        """Paced, so that very many active accounts slow the reports and not the calls."""
        if self._bus.connected:
            await self._sweep(self._pause)

    async def everything(self) -> None:
        # The first may only finish a sweep that began before the latest calls.
        await self._sweep(0)
        await self._sweep(0)

    async def _sweep(self, pause: float) -> None:
        sweep, begin = secrets.token_hex(8).encode(), True
        while True:
            wanted = {"sweep": sweep, "begin": begin, "size": _PER_MESSAGE}
            sweep, rows = await self._scripts.run("take_report", wanted)
            if rows:
                await self._publish(sweep, rows)
            if len(rows) < _PER_MESSAGE:
                return
            begin = False
            await asyncio.sleep(pause)

    async def _publish(self, sweep: bytes, rows: list[Row]) -> None:
        now = self._scripts.now_ms()
        old: list[Old] = []
        accounts = [_account(row, now, old) for row in rows if row[1]]
        if accounts:
            await self._bus.send(UsageCounted.model_validate({"accounts": accounts}))
        done = {"sweep": sweep, "accounts": [row[0] for row in rows], "old": old}
        await self._scripts.run("confirm_report", done)
        metrics.REPORTED.inc(len(accounts))


def _account(row: Row, now: int, old: list[Old]) -> dict[str, Any]:
    """An AccountTallies. Fields that need not be reported again are added to `old`."""
    raw_id, flat, counters = row
    account_id, fields = raw_id.decode(), dict(zip(flat[::2], flat[1::2], strict=True))
    # Never the account's own day: a tally that began again from zero would hide calls.
    closed_before = min(counters[0], (now - _KEEP_TALLY_MS) // periods.DAY_MS)
    tallies, keys_used, spend_caps = [], {}, []
    for name, value in fields.items():
        if name.startswith(b"counted:"):
            _, day, kind, price = name.decode().split(":")
            returns = name.replace(b"counted", b"returned")
            counted, returned = int(value), int(fields.get(returns, 0))
            tallies.append(
                {
                    "life": fields[b"life"],
                    "day": periods.to_date(int(day)),
                    "kind": kind,
                    "price_micros": price,
                    "counted": counted,
                    "returned": returned,
                }
            )
            if int(day) < closed_before:
                old.append((account_id, [name, returns], [counted, returned]))
        elif name.startswith(b"used:"):
            keys_used[name.removeprefix(b"used:")] = int(value) / 1000
            if int(value) < now - _KEEP_KEY_USE_MS:
                old.append((account_id, [name], [int(value)]))
        elif name.startswith(b"cap:"):
            month, cap = int(name.removeprefix(b"cap:")), int(value)
            at_name = b"cap_at:%d" % month
            at = int(fields[at_name])
            spend_caps.append(
                {
                    "month": periods.to_date(month),
                    "micros": None if cap == _NO_CAP else cap,
                    "at": at / 1000,
                }
            )
            if periods.month_after(month) <= closed_before:  # with the month's last tallies
                old.append((account_id, [name, at_name], [cap, at]))
    return {
        "account_id": account_id,
        "tallies": tallies,
        "levels": _levels(read_plan(fields[b"terms"], counters[0]), *counters),
        "keys_used": keys_used,
        "spend_caps": spend_caps,
    }


def _levels(terms: CachedPlan, day: int, day_calls: int, quota_used: int) -> list[dict[str, Any]]:
    return [
        {"quota": quota, "period": periods.to_date(period), "used": used, "limit": limit}
        for quota, period, used, limit in (
            ("day", day, day_calls, terms.daily),
            ("month", periods.month_of(day), quota_used, terms.monthly),
        )
        if limit and used * 5 >= limit * 4
    ]
