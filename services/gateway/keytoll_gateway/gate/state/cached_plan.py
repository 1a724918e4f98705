"""An account's grant as Redis and the workers hold it. Accounts on one plan share one text."""

import itertools
import json
from dataclasses import asdict, replace
from functools import cached_property, lru_cache
from typing import Any

from keytoll_catalog.allowances import Allowance, Window, allowances_of
from keytoll_contracts.access import AccountGrant
from keytoll_gateway.gate.state import periods
from keytoll_gateway.gate.state.layouts import NEVER, Outcome

# JSON in ASCII, which is safe in a header. json.dumps would build an encoder for each value.
compact = json.JSONEncoder(separators=(",", ":")).encode

_numbers = itertools.count()
_REFUSALS: dict[Window, Outcome] = {
    "minute": Outcome.RATE_LIMITED,
    "day": Outcome.DAILY_QUOTA_SPENT,
    "month": Outcome.MONTHLY_QUOTA_SPENT,
    "concurrent": Outcome.TOO_MANY_UNDER_WAY,
}


class CachedPlan:
    def __init__(self, grant: AccountGrant, allowances: list[Allowance]) -> None:
        self.grant = grant  # of no account in particular
        self.allowances = allowances
        self.number = next(_numbers)  # names it within a batch
        self.served_until = _served_until(grant)
        self.limits_concurrency = self.allowance("concurrent") is not None
        prorated = grant.prorated_quota
        self.prorated_month = periods.to_day(prorated.month) if prorated else None

    def allowance(self, window: Window) -> Allowance | None:
        return next((each for each in self.allowances if each.window == window), None)

    def in_month(self, month: int) -> "CachedPlan":
        """With the size that the quota has in that month."""
        return self._prorated if month == self.prorated_month else self

    @cached_property
    def _prorated(self) -> "CachedPlan":
        assert self.grant.prorated_quota
        size = self.grant.prorated_quota.calls
        return CachedPlan(
            self.grant,
            [
                replace(a, size=size, at_once=size) if a.window == "month" else a
                for a in self.allowances
            ],
        )

    @cached_property
    def daily_only(self) -> "CachedPlan":
        return CachedPlan(self.grant, [each for each in self.allowances if each.window == "day"])

    @cached_property
    def without_concurrency(self) -> "CachedPlan":
        if not self.limits_concurrency:
            return self
        return CachedPlan(self.grant, [a for a in self.allowances if a.window != "concurrent"])

    @cached_property
    def identity_headers(self) -> bytes:
        tier, entitlements = self.grant.tier, compact(self.grant.entitlements)
        return f"x-keytoll-tier: {tier}\r\nx-keytoll-entitlements: {entitlements}\r\n".encode()

    @cached_property
    def for_scripts(self) -> bytes:
        prorated = self.grant.prorated_quota
        allowances = [asdict(each) | {"refusal": self._refusal(each)} for each in self.allowances]
        fields = {
            "allowances": [without_nulls(each) for each in allowances],
            "served_until": self.served_until,
            "spend_cap_micros": self.grant.spend_cap_micros,
            "prorated_month": self.prorated_month,
            "prorated_size": prorated.calls if prorated else None,
        }
        return compact(without_nulls(fields)).encode()

    @staticmethod
    def _refusal(allowance: Allowance) -> Outcome:
        if allowance.overage_micros:
            return Outcome.SPEND_CAP_REACHED
        if allowance.window == "month" and allowance.size == 0:
            return Outcome.CREDITS_SPENT
        return _REFUSALS[allowance.window]


def without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    """Lua reads JSON's null as true."""
    return {name: value for name, value in fields.items() if value is not None}


def _served_until(grant: AccountGrant) -> int:
    if grant.status == "active":
        return NEVER
    if grant.status == "past_due" and grant.grace_until:
        return periods.to_ms(grant.grace_until)
    return 0


def write_plan(grant: AccountGrant) -> bytes:
    return grant.model_dump_json(exclude={"account_id", "version"}, exclude_defaults=True).encode()


@lru_cache(maxsize=4096)
def read_plan(text: bytes) -> CachedPlan:
    grant = AccountGrant.model_validate({**json.loads(text), "account_id": "", "version": 0})
    return CachedPlan(grant, allowances_of(grant.limits))
