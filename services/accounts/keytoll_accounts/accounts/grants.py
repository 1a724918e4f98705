"""Answering the gate, when Redis lacks a grant or its copy has aged."""

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.app import App
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_accounts.usage import totals
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.access import Grants
from keytoll_contracts.keys import FindGrants, FoundGrants


@handler
async def find_grants(app: App, request: FindGrants) -> FoundGrants:
    asked = {digest: digests for digests in request.keys for digest in digests}
    found = await app.keys.find({"digests": {"$in": list(asked)}}) if asked else []
    keys = [await _under_every_pepper(app, key, asked) for key in found]
    account_ids = list({*request.account_ids, *(key.account_id for key in keys)})
    accounts = await app.accounts.find({"_id": {"$in": account_ids}}) if account_ids else []
    return FoundGrants(
        grants=Grants(
            keys=[key_rules.key_grant(key) for key in keys],
            accounts=[access_rules.account_grant(account, app.plans) for account in accounts],
        ),
        usage=await totals.today(app, [a.id for a in accounts]) if request.with_usage else [],
    )


async def _under_every_pepper(app: App, key: Key, asked: dict[str, list[str]]) -> Key:
    """Records a newer pepper's digest, so that a revocation reaches the gate's copy under it."""
    digests = next(asked[digest] for digest in key.digests if digest in asked)
    if set(digests) <= set(key.digests):
        return key
    change = {"$addToSet": {"digests": {"$each": digests}}}
    return await app.keys.modify({"_id": key.id}, change) or key
