"""Listing an account's keys, so that no live key hides behind pages of ended ones."""

from datetime import datetime

from keytoll_accounts import callers, standing
from keytoll_accounts.app import App
from keytoll_accounts.records import Key
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.keys import KeyPage, ListKeys

# Ends a cursor once every live key has been listed.
_ENDED_ONLY = "_ended"
_NEWEST_FIRST = [("_id", -1)]


@handler
async def list_keys(app: App, request: ListKeys) -> KeyPage:
    caller = await callers.identify(app, request.credential)
    caller.require_unrestricted()
    now = clock.now()
    query: dict[str, object] = {"account_id": caller.account.id}
    if request.live_only:
        query["ends_at"] = {"$gt": now}
    total = await app.keys.count(query)
    if request.after:
        keys, cursor = await _later_page(app, query, request.after, request.limit, now)
    else:
        newest = await app.keys.find(query, _NEWEST_FIRST, request.limit + 1)
        live = await app.keys.find({"account_id": caller.account.id, "ends_at": {"$gt": now}})
        keys, cursor = first_page(newest, live, request.limit)
    views = [standing.key_view(key, caller.account, now) for key in keys]
    return KeyPage(keys=views, total=total, next=cursor)


def first_page(newest: list[Key], live: list[Key], limit: int) -> tuple[list[Key], str | None]:
    """The page and its cursor, from the `limit + 1` newest keys and all the live ones.

    Live keys take the places of the oldest ended ones, provided that one of those is left for the
    cursor to go on from.
    """
    if len(newest) <= limit:
        return newest, None
    page = newest[:limit]
    live_ids = {key.id for key in live}
    if len(live) >= limit or live_ids <= {key.id for key in page}:
        return page, page[-1].id
    ended = [key for key in page if key.id not in live_ids][: limit - len(live)]
    return sorted(live + ended, key=lambda key: key.id, reverse=True), ended[-1].id + _ENDED_ONLY


async def _later_page(
    app: App, query: dict[str, object], after: str, limit: int, now: datetime
) -> tuple[list[Key], str | None]:
    conditions = [query, {"_id": {"$lt": after.removesuffix(_ENDED_ONLY)}}]
    suffix = ""
    if after.endswith(_ENDED_ONLY):
        conditions.append({"ends_at": {"$lte": now}})
        suffix = _ENDED_ONLY
    found = await app.keys.find({"$and": conditions}, _NEWEST_FIRST, limit + 1)
    if len(found) <= limit:
        return found, None
    return found[:limit], found[limit - 1].id + suffix
