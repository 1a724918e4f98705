"""Sharing Redis with gateways of the first release, whose format has other keys.

While `Scripts.has_format_1`, each script runs between two exchanges with that format, in one
transaction. handover.py turns that on and off. The first release never ran on a Cluster.
"""

import secrets
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pydantic_core import to_json

from keytoll_catalog.allowances import allowance_of
from keytoll_contracts.access import AccountGrant, Grants, KeyGrant
from keytoll_gateway.gate.state import periods
from keytoll_gateway.gate.state.cached_plan import compact, without_nulls
from keytoll_gateway.gate.state.key_cache import CachedKey
from keytoll_gateway.gate.state.layouts import NEVER
from keytoll_gateway.gate.state.scripts import Scripts, Step

ACCOUNT, KEY = b"gate:account:", b"gate:key:"
UNREPORTED = (b"gate:unreported", b"gate:reporting")
SWEEP = b"gate:sweep"

_PER_SCRIPT = 250


def new_names() -> dict[str, Any]:
    """For the counters that a script begins, and for those whose plan or keys it changes."""
    return {"life": secrets.token_hex(6), "generation": secrets.randbelow(NEVER)}


async def run_and_share(
    scripts: Scripts, step: Step, account_ids: Iterable[bytes], keys: Iterable[CachedKey] = ()
) -> Any:
    """Runs a script that reads or changes these accounts, on behalf of these keys."""
    if not scripts.has_format_1:
        return await scripts.run(step)
    keys_of: dict[bytes, set[CachedKey]] = {account_id: set() for account_id in account_ids}
    for key in keys:
        keys_of[key.account_id].add(key)
    (shard,) = scripts.keyspace.shards
    names = [shard.unreported]
    for account_id, own_keys in keys_of.items():
        names += *shard.account(account_id), ACCOUNT + account_id
        for key in own_keys:
            names += shard.grant(key.key_id), KEY + key.digests[0].encode()
    given = {"key_counts": [len(own_keys) for own_keys in keys_of.values()], **new_names()}
    exchange = Step("format_1/exchange", names, [to_json(given)])
    return (await scripts.run_in_transaction([exchange, step, exchange]))[1]


async def write_grants(
    scripts: Scripts, grants: Grants, stored_key: Callable[[KeyGrant], dict[str, Any]]
) -> None:
    digests = [(digest, key) for key in grants.keys for digest in key.digests]
    for start in range(0, max(len(grants.accounts), len(digests)), _PER_SCRIPT):
        part = slice(start, start + _PER_SCRIPT)
        accounts: Sequence[AccountGrant] = grants.accounts[part]
        names = [ACCOUNT + grant.account_id.encode() for grant in accounts]
        names += [KEY + digest.encode() for digest, _ in digests[part]]
        given = {
            "accounts": [{"version": each.version, "terms": _terms(each)} for each in accounts],
            "keys": [_key(key, stored_key(key)) for _, key in digests[part]],
        }
        await scripts.run(Step("format_1/write_grants", names, [to_json(given)]))


def _key(grant: KeyGrant, stored: dict[str, Any]) -> dict[str, Any]:
    ends_at = 0 if stored["ends_at"] == NEVER else stored["ends_at"]
    return stored | {"ends_at": ends_at, "account_id": grant.account_id, "key_id": grant.key_id}


def _terms(grant: AccountGrant) -> str:
    minute = allowance_of(grant.limits, "minute")
    fields = {
        "tier": grant.tier,
        "status": grant.status,
        "subscribed": grant.subscribed,
        "entitlements": compact(grant.entitlements),
        "grace_until": periods.to_ms(grant.grace_until) if grant.grace_until else None,
        "daily": grant.limits.daily_calls,
        "monthly": grant.limits.monthly_calls,
        "rpm": minute.size if minute else None,
        "burst": minute.at_once if minute else None,
        "price": grant.limits.overage_micros,
        "cap": grant.spend_cap_micros,
    }
    return compact(without_nulls(fields))
