"""Answering the gate, when Redis lacks a grant or its copy has aged."""

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.app import App
from keytoll_accounts.credits import ledger
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_accounts.usage import totals
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.access import Grants
from keytoll_contracts.keys import FindGrants, FoundGrants


@handler
async def find_grants(app: App, request: FindGrants) -> FoundGrants:
    asked = {digest: digests for digests in request.keys for digest in digests}
    found = await app.keys.all_by_digest(list(asked))
    keys = [await _with_new_digests(app, key, asked) for key in found]
    account_ids = list({*request.account_ids, *(key.account_id for key in keys)})
    accounts = await app.accounts.by_ids(account_ids)
    return FoundGrants(
        grants=Grants(
            keys=[key_rules.key_grant(key) for key in keys],
            accounts=[access_rules.account_grant(account, app.plans) for account in accounts],
            credits=await ledger.for_the_gate(app, [account.id for account in accounts]),
        ),
        usage=await totals.today(app, [a.id for a in accounts]) if request.with_usage else [],
    )


async def _with_new_digests(app: App, key: Key, asked: dict[str, list[str]]) -> Key:
    """Stores the key's digest under a new pepper. The gate caches by it, so revoking needs it."""
    digests = next(asked[digest] for digest in key.digests if digest in asked)
    if set(digests) <= set(key.digests):
        return key
    return await app.keys.add_digests(key.id, digests) or key
