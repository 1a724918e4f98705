"""What operators read of accounts: a list, one in detail, and all that is kept of one."""

import re
from collections.abc import Sequence
from typing import Any

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.admin_commands import find_account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.keys import keyring
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.usage import totals
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_chassis.storage.mongo import Collection, Rec, Record
from keytoll_contracts.access import Status
from keytoll_contracts.support import (
    AccountDetails,
    AccountPage,
    ExportAccount,
    ExportPage,
    ListAccounts,
    ShowAccount,
)

_RECENT = 20
_EXPORT_PAGE = 500
# These are Keytoll's means of checking a secret, not facts about a person.
_WITHHELD = {"keys": {"digests", "sealed", "ended_by"}, "sessions": {"id"}}


@handler
async def list_accounts(app: App, request: ListAccounts) -> AccountPage:
    email = {"$gt": request.after or "", "$regex": f"^{re.escape(request.email_prefix)}"}
    conditions: list[dict[str, Any]] = [{"email": email}]
    if request.tier:
        paid = {"assignment": None, "subscription.tier": request.tier}
        conditions.append({"$or": [{"assignment.tier": request.tier}, paid]})
    if request.status:
        conditions.append(_in_status(request.status))
    found = await app.accounts.find({"$and": conditions}, [("email", 1)], request.limit + 1)
    views = [access_rules.account_view(account, app.plans) for account in found[: request.limit]]
    return AccountPage(accounts=views, next=views[-1].email if len(found) > len(views) else None)


def _in_status(status: Status) -> dict[str, Any]:
    """`access_rules.status_of`, as a query."""
    if status == "suspended":
        return {"suspended": True}
    paid = {"assignment": None, "subscription.status": status}
    ways = [paid, {"assignment": {"$ne": None}}] if status == "active" else [paid]
    return {"suspended": False, "$or": ways}


@handler
async def show_account(app: App, request: ShowAccount) -> AccountDetails:
    account, now = await find_account(app, request.account), clock.now()
    newest = await app.keys.find({"account_id": account.id}, [("_id", -1)], _RECENT)
    keys = {key.id: key for key in (*await keyring.live_keys(app, account), *newest)}
    return AccountDetails(
        account=access_rules.account_view(account, app.plans),
        proven=account.proven,
        own_limits=account.own_limits,
        keys=[key_rules.key_view(key, account, now) for key in keys.values()],
        usage=(await totals.today(app, [account.id]))[0],
        audit=(await trail.page(app, account.id, _RECENT)).entries,
    )


@handler
async def export_account(app: App, request: ExportAccount) -> ExportPage:
    account = await find_account(app, request.account)

    async def page(collection: Collection[Rec], query: dict[str, Any]) -> list[Rec]:
        later = {"_id": {"$gt": request.after or ""}}
        return await collection.find({"$and": [query, later]}, [("_id", 1)], _EXPORT_PAGE)

    records: Sequence[Record]
    mine = {"account_id": account.id}
    match request.part:
        case "account":
            records = [account]
        case "keys":
            records = await page(app.keys, mine)
        case "usage":
            records = await page(app.usage, {"_id": {"$regex": rf"^{account.id}\|"}})
        case "audit":
            records = await page(app.audit, mine)
        case "sessions":  # in one page, as a cursor would be a session's digest
            records = await app.sessions.find(mine, limit=_EXPORT_PAGE - 1)
    withheld = _WITHHELD.get(request.part)
    return ExportPage(
        records=[record.model_dump(mode="json", exclude=withheld) for record in records],
        next=records[-1].id if len(records) == _EXPORT_PAGE else None,
    )
