"""Listing an account's keys, so that no live key hides behind pages of ended ones."""

from keytoll_accounts.app import App
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.rules import ENDED_ONLY, first_page, later_page
from keytoll_accounts.sign_in import principals
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.keys import KeyPage, ListKeys


@handler
async def list_keys(app: App, request: ListKeys) -> KeyPage:
    principal = await principals.identify(app, request.credential)
    principal.require_unrestricted()
    account, now = principal.account, clock.now()
    live_at = now if request.live_only else None
    total = await app.keys.count(account.id, live_at)
    if request.after:
        ended_only = request.after.endswith(ENDED_ONLY)
        found = await app.keys.newest(
            account.id,
            request.limit + 1,
            before=request.after.removesuffix(ENDED_ONLY),
            live_at=live_at,
            ended_by=now if ended_only else None,
        )
        keys, cursor = later_page(found, request.limit, ended_only)
    else:
        newest = await app.keys.newest(account.id, request.limit + 1, live_at=live_at)
        live = await app.keys.ending_after(account.id, now)
        keys, cursor = first_page(newest, live, request.limit)
    views = [key_rules.key_view(key, account, now) for key in keys]
    return KeyPage(keys=views, total=total, next=cursor)
