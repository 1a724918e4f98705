"""Writing the copies of grants that Redis holds."""

import secrets
from collections.abc import Sequence
from typing import Any

from keytoll_contracts.access import AccountGrant, Grants, KeyGrant, Usage
from keytoll_gateway.gate.state import periods
from keytoll_gateway.gate.state.cached_plan import compact, write_plan
from keytoll_gateway.gate.state.scripts import Scripts
from keytoll_gateway.gate.state.verdicts import EVERY_SCOPE

_PER_SCRIPT = 250  # calls wait while a script runs
_LONG_AGO = 1


async def write(
    scripts: Scripts, grants: Grants, usage: Sequence[Usage] | None = None
) -> list[str]:
    """Returns the accounts that have no counters. Given `usage`, their counters start from it."""
    without_counters: list[bytes] = []
    accounts = [_account(grant) for grant in grants.accounts]
    if usage is not None:
        totals = {each.account_id: each for each in usage}
        for account in accounts:
            nothing = Usage(account_id=account["account_id"], day=periods.to_date(0))
            account["counters"] = _counters(totals.get(account["account_id"], nothing))
    keys = [_key(grant) for grant in grants.keys]
    for start in range(0, max(len(accounts), len(keys)), _PER_SCRIPT):
        part = slice(start, start + _PER_SCRIPT)
        batch = {"accounts": accounts[part], "keys": keys[part], "life": secrets.token_hex(6)}
        without_counters += await scripts.run("write_grants", batch)
    return [account_id.decode() for account_id in without_counters]


def _account(grant: AccountGrant) -> dict[str, Any]:
    return {"account_id": grant.account_id, "version": grant.version, "terms": write_plan(grant)}


def _key(grant: KeyGrant) -> dict[str, Any]:
    ends_at = max(periods.to_ms(grant.valid_until), _LONG_AGO) if grant.valid_until else 0
    return {
        "digests": grant.digests,
        "version": grant.version,
        "account_id": grant.account_id,
        "key_id": grant.key_id,
        "ends_at": _LONG_AGO if grant.revoked else ends_at,
        "scopes": EVERY_SCOPE if grant.scopes is None else compact(grant.scopes),
    }


def _counters(usage: Usage) -> dict[str, int]:
    day = periods.to_day(usage.day)
    return {
        "day": day,
        "month": periods.month_of(day),
        "day_calls": usage.day_calls,
        "month_calls": usage.month_calls,
        "quota_calls": usage.quota_calls,
        "overage_calls": usage.overage_calls,
        "spent": usage.overage_micros,
    }
