"""Writing the copies of grants that Redis holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic_core import to_json

from keytoll_contracts.access import AccountCredits, AccountGrant, Grants, KeyGrant, Usage
from keytoll_gateway.gate.state import format_1, periods
from keytoll_gateway.gate.state.cached_plan import compact, read_plan, without_nulls, write_plan
from keytoll_gateway.gate.state.key_cache import EVERY_SCOPE
from keytoll_gateway.gate.state.keyspace import Shard
from keytoll_gateway.gate.state.layouts import KEEP_SECONDS, NEVER
from keytoll_gateway.gate.state.scripts import Scripts, Step, in_every_shard

_PER_SCRIPT = 100
_LONG_AGO = 1


@dataclass
class _Change:
    """All that is to be written for one account, which takes one atomic step."""

    account_id: str
    grant: AccountGrant | None = None
    keys: list[KeyGrant] = field(default_factory=list)
    credits: AccountCredits | None = None
    usage: Usage | None = None


async def write(
    scripts: Scripts, grants: Grants, usage: Sequence[Usage] | None = None
) -> list[str]:
    """Returns the accounts that have no counters. Given `usage`, their counters start from it."""
    without_counters: list[bytes] = []

    async def write_part(shard: Shard, changes: list[_Change]) -> None:
        keys = [shard.unreported]
        for change in changes:
            keys += shard.account(change.account_id.encode())
            keys += [shard.grant(key.key_id.encode()) for key in change.keys]
        given = {"accounts": [_account(change) for change in changes], **format_1.new_names()}
        step = Step("write_grants", keys, [to_json(given)])
        account_ids = [change.account_id.encode() for change in changes]
        without_counters.extend(await format_1.run_and_share(scripts, step, account_ids))

    if scripts.has_format_1:
        await format_1.write_grants(scripts, grants, _stored_key)
    parts = scripts.keyspace.split(_changes(grants, usage), lambda c: c.account_id, _PER_SCRIPT)
    await in_every_shard(parts, write_part)
    # Last, so that a digest never leads to a grant that is not there yet.
    owners = {
        digest: f"{key.account_id} {key.key_id}".encode()
        for key in grants.keys
        for digest in key.digests
        if not key.revoked or usage is not None  # a revocation needs only its account's shard
    }
    await write_owners(scripts, owners, KEEP_SECONDS, overwrite=True)
    return [account_id.decode() for account_id in without_counters]


async def write_owners(
    scripts: Scripts, owners: Mapping[str, bytes], seconds: float, overwrite: bool
) -> None:
    async def write_part(shard: Shard, digests: list[str]) -> None:
        how = [max(1, round(seconds * 1000)), "overwrite" if overwrite else "keep"]
        keys = [shard.digest(digest) for digest in digests]
        await scripts.run(Step("write_digests", keys, [*how, *map(owners.__getitem__, digests)]))

    await in_every_shard(scripts.keyspace.split(owners, str, 5 * _PER_SCRIPT), write_part)


def _changes(grants: Grants, usage: Sequence[Usage] | None) -> list[_Change]:
    changes: dict[str, _Change] = {}

    def change_of(account_id: str) -> _Change:
        return changes.setdefault(account_id, _Change(account_id))

    for grant in sorted(grants.accounts, key=lambda each: each.version):
        change_of(grant.account_id).grant = grant
        if usage is not None:
            nothing = Usage(account_id=grant.account_id, day=periods.to_date(0))
            change_of(grant.account_id).usage = nothing
    for totals in usage or ():
        if totals.account_id in changes:
            changes[totals.account_id].usage = totals
    for key in grants.keys:
        change_of(key.account_id).keys.append(key)
    for credits in sorted(grants.credits, key=lambda each: each.version):
        change_of(credits.account_id).credits = credits
    return list(changes.values())


def _account(change: _Change) -> dict[str, Any]:
    fields = {
        "id": change.account_id,
        "keys": [_stored_key(key) for key in change.keys],
        "grant": _plan(change.grant) if change.grant else None,
        "credits": _credits(change.credits) if change.credits else None,
        "totals": _totals(change.usage) if change.usage else None,
    }
    return without_nulls(fields)


def _plan(grant: AccountGrant) -> dict[str, Any]:
    text = write_plan(grant)
    return {"version": grant.version, "plan": text, "limits": read_plan(text).for_scripts}


def _stored_key(grant: KeyGrant) -> dict[str, Any]:
    ends_at = max(periods.to_ms(grant.valid_until), _LONG_AGO) if grant.valid_until else NEVER
    has_budget = grant.monthly_budget is not None
    return {
        "version": grant.version,
        "ends_at": _LONG_AGO if grant.revoked else ends_at,
        "budget": grant.monthly_budget or 0,
        "budget_id": (grant.budget_id or grant.key_id) if has_budget else "",
        "restricted": 1 if grant.restricted else 0,
        "scopes": EVERY_SCOPE if grant.scopes is None else compact(grant.scopes),
    }


def _credits(credits: AccountCredits) -> dict[str, Any]:
    grants: list[dict[str, Any]] = [
        {
            "id": grant.id,
            "units": grant.units,
            "expires_at": periods.to_ms(grant.expires_at) if grant.expires_at else NEVER,
            "spent": grant.spent,
        }
        for grant in credits.grants
    ]
    grants.sort(key=lambda grant: grant["expires_at"])
    debt = {"id": "", "units": 0, "expires_at": NEVER, "spent": credits.debt}
    return {"version": credits.version, "grants": [*grants, debt]}


def _totals(usage: Usage) -> dict[str, Any]:
    day = periods.to_day(usage.day)
    counters = {
        "day": day,
        "month": periods.month_of(day),
        "day_units": usage.day_calls,
        "month_units": usage.month_calls,
        "quota_used": usage.quota_used,
        "credit_units": usage.credit_units,
        "overage_units": usage.overage_calls,
        "overage_micros": usage.overage_micros,
    }
    return {"counters": counters, "budgets_used": usage.budgets_used}
