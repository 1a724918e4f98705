"""What operators read of accounts: a list, one in detail, and all that is kept of one."""

from collections.abc import Sequence

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.admin_commands import find_account
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.credits import ledger
from keytoll_accounts.keys import keyring
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.usage import totals
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import handler
from keytoll_chassis.storage.mongo import Record
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.support import (
    AccountDetails,
    AccountPage,
    ExportAccount,
    ExportAccountV2,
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
    found = await app.accounts.page(
        request.email_prefix, request.tier, request.status, request.after, request.limit + 1
    )
    views = [access_rules.account_view(account, app.plans) for account in found[: request.limit]]
    return AccountPage(accounts=views, next=views[-1].email if len(found) > len(views) else None)


@handler
async def show_account(app: App, request: ShowAccount) -> AccountDetails:
    account, now = await find_account(app, request.account), clock.now()
    newest = await app.keys.newest(account.id, _RECENT)
    keys = {key.id: key for key in (*await keyring.live_keys(app, account), *newest)}
    return AccountDetails(
        account=access_rules.account_view(account, app.plans),
        proven=account.proven,
        own_limits=account.own_limits,
        keys=[key_rules.key_view(key, account, now) for key in keys.values()],
        usage=(await totals.today(app, [account.id]))[0],
        audit=(await trail.page(app, account.id, _RECENT)).entries,
        credits=await ledger.page(app, account.id, _RECENT),
    )


@handler
async def export_account_v1(app: App, request: ExportAccount) -> ExportPage:
    return await export_account(app, ExportAccountV2(**request.model_dump()))


@handler
async def export_account(app: App, request: ExportAccountV2) -> ExportPage:
    account = await find_account(app, request.account)
    records: Sequence[Record]
    match request.part:
        case "account":
            records = [account]
        case "keys":
            records = await app.keys.oldest(account.id, _EXPORT_PAGE, request.after)
        case "usage":
            records = await app.usage.oldest(account.id, _EXPORT_PAGE, request.after)
        case "usage_lines":
            records = await app.usage_lines.oldest(account.id, _EXPORT_PAGE, request.after)
        case "budget_usage":
            records = await app.budget_usage.oldest(account.id, _EXPORT_PAGE, request.after)
        case "credits":
            records = list((await app.wallets.by_ids([account.id])).values())
        case "credit_grants":
            records = await app.credit_grants.by_id_order(account.id, _EXPORT_PAGE, request.after)
        case "audit":
            records = await app.audit.oldest(account.id, _EXPORT_PAGE, request.after)
        case "sessions":  # in one page, as a cursor would be a session's digest
            records = await app.sessions.of_account(account.id, _EXPORT_PAGE - 1)
        case _:
            raise Refused(ErrorCode.VALIDATION_ERROR, f"There is no part {request.part}.", "part")
    withheld = _WITHHELD.get(request.part)
    return ExportPage(
        records=[record.model_dump(mode="json", exclude=withheld) for record in records],
        next=records[-1].id if len(records) == _EXPORT_PAGE else None,
    )
