"""Admitted calls that Redis must hear of again: to renew a hold, to settle, or to refund."""

import asyncio
import itertools
import secrets
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import structlog

from keytoll_chassis.errors import Unavailable
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.state.counters import Reply, UsageCounters, outcome_of
from keytoll_gateway.gate.state.grant_loader import GrantLoader
from keytoll_gateway.gate.state.key_cache import CachedKey
from keytoll_gateway.gate.state.layouts import END, REFUND, End, Operation, Outcome, Refund

log = structlog.get_logger()

OnReply = Callable[[Reply | Unavailable], None]

_AT_ONCE = 200  # renewals or retries, so that new calls do not wait behind thousands
_RETRY_FOR_SECONDS = 1800  # well within the time for which Redis keeps a lapsed hold
_MAX_UNCONFIRMED = 100_000


class _Unconfirmed(NamedTuple):
    key: CachedKey
    end: End
    give_up_at: float
    has_no_counters: bool


class OpenCalls:
    def __init__(self, counters: UsageCounters, loader: GrantLoader) -> None:
        self._counters = counters
        self._loader = loader
        self._prefix, self._numbers = secrets.token_hex(6).encode(), itertools.count()
        self._holds: dict[bytes, CachedKey] = {}
        self._held_before: list[bytes] = []
        self._unconfirmed: deque[_Unconfirmed] = deque()

    def new_hold_id(self) -> bytes:
        return b"%b%x" % (self._prefix, next(self._numbers))

    def keep_renewing(self, hold_id: bytes, key: CachedKey) -> None:
        self._holds[hold_id] = key

    def end(self, key: CachedKey, end: End, then: OnReply | None) -> None:
        """`then` hears of the first try. The hold's id makes further tries safe."""
        del self._holds[end.hold]
        self._counters.send(key, key.plan, END.pack(end), partial(self._ended, key, end, then))

    def refund(self, key: CachedKey, refund: Refund, then: OnReply | None) -> None:
        """Tried once: a second try after a timeout could return the call twice."""
        self._counters.send(key, key.plan, REFUND.pack(refund), partial(_refunded, key, then))

    async def renew_holds(self) -> None:
        """Those that were open at the last round too. Most calls end before that."""
        old, self._held_before = self._held_before, list(self._holds)
        for start in range(0, len(old), _AT_ONCE):
            renewals = [
                self._counters.ask(self._holds[hold_id], END.pack(_renewal(hold_id)))
                for hold_id in old[start : start + _AT_ONCE]
                if hold_id in self._holds
            ]
            await asyncio.gather(*renewals, return_exceptions=True)

    async def retry_ends(self) -> None:
        for _ in range(0, len(self._unconfirmed), _AT_ONCE):
            count = min(_AT_ONCE, len(self._unconfirmed))
            some = list(itertools.islice(self._unconfirmed, count))
            lost = {each.key.account_id.decode() for each in some if each.has_no_counters}
            if lost:
                await self._loader.fill_accounts(list(lost))
            await asyncio.gather(*[self._retry(self._unconfirmed.popleft()) for _ in some])

    async def finish(self) -> None:
        """For a worker that is stopping."""
        await self._counters.idle()
        try:
            await self.retry_ends()
        finally:
            for each in self._unconfirmed:
                _log_loss(each.key, each.end)

    async def _retry(self, unconfirmed: _Unconfirmed) -> None:
        key, end, give_up_at, _ = unconfirmed
        reply: Reply | Unavailable
        try:
            reply = await self._counters.ask(key, END.pack(end))
        except Unavailable as error:
            reply = error
        self._note(key, end, reply, give_up_at)

    def _ended(
        self, key: CachedKey, end: End, then: OnReply | None, reply: Reply | Unavailable
    ) -> None:
        if not isinstance(reply, bytes):
            self._note(key, end, reply, time.monotonic() + _RETRY_FOR_SECONDS)
        if then:
            then(reply)

    def _note(
        self, key: CachedKey, end: End, reply: Reply | Unavailable, give_up_at: float
    ) -> None:
        if isinstance(reply, Unavailable):
            has_no_counters, end = False, end._replace(earlier_tries=end.earlier_tries + 1)
        elif outcome_of(reply) == Outcome.MISSING and end.cost:
            has_no_counters = True
        else:
            return
        if time.monotonic() > give_up_at or len(self._unconfirmed) >= _MAX_UNCONFIRMED:
            _log_loss(key, end)
        else:
            self._unconfirmed.append(_Unconfirmed(key, end, give_up_at, has_no_counters))


def _renewal(hold_id: bytes) -> End:
    return End(Operation.RENEW, 0, 0, 0, 0, budget_id=b"", hold=hold_id, line=b"")


def _log_loss(key: CachedKey, end: End) -> None:
    if end.cost:
        account_id = key.account_id.decode()
        log.warning("a call may not have been charged", account_id=account_id, units=end.cost)


def _refunded(key: CachedKey, then: OnReply | None, reply: Reply | Unavailable) -> None:
    if isinstance(reply, Unavailable):
        metrics.give_backs["failed"] += 1
        log.warning("a call was not given back", account_id=key.account_id.decode())
    else:
        metrics.give_backs["done"] += 1
    if then:
        then(reply)
