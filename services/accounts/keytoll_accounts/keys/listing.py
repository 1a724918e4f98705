"""Listing an account's keys, so that no live key hides behind pages of ended ones."""

from datetime import datetime

from keytoll_accounts.app import App
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_accounts.keys.rules import ENDED_ONLY, first_page
from keytoll_accounts.sign_in import principals
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.keys import KeyPage, ListKeys

_NEWEST_FIRST = [("_id", -1)]


@handler
async def list_keys(app: App, request: ListKeys) -> KeyPage:
    principal = await principals.identify(app, request.credential)
    principal.require_unrestricted()
    now = clock.now()
    query: dict[str, object] = {"account_id": principal.account.id}
    if request.live_only:
        query["ends_at"] = {"$gt": now}
    total = await app.keys.count(query)
    if request.after:
        keys, cursor = await _later_page(app, query, request.after, request.limit, now)
    else:
        newest = await app.keys.find(query, _NEWEST_FIRST, request.limit + 1)
        live = await app.keys.find({"account_id": principal.account.id, "ends_at": {"$gt": now}})
        keys, cursor = first_page(newest, live, request.limit)
    views = [key_rules.key_view(key, principal.account, now) for key in keys]
    return KeyPage(keys=views, total=total, next=cursor)


async def _later_page(
    app: App, query: dict[str, object], after: str, limit: int, now: datetime
) -> tuple[list[Key], str | None]:
    conditions = [query, {"_id": {"$lt": after.removesuffix(ENDED_ONLY)}}]
    suffix = ""
    if after.endswith(ENDED_ONLY):
        conditions.append({"ends_at": {"$lte": now}})
        suffix = ENDED_ONLY
    found = await app.keys.find({"$and": conditions}, _NEWEST_FIRST, limit + 1)
    if len(found) <= limit:
        return found, None
    return found[:limit], found[limit - 1].id + suffix
