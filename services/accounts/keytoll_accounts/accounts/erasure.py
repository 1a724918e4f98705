"""Deleting an account: it is closed first, and erased once every other service has let go."""

from keytoll_accounts.accounts import changes
from keytoll_accounts.accounts.admin_commands import find_account
from keytoll_accounts.app import App
from keytoll_accounts.keys import keyring
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import ErasedKey, Key
from keytoll_accounts.sign_in.principals import OPERATOR
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import atomic, handler
from keytoll_contracts.access import Grants
from keytoll_contracts.base import Done
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import ChangedKeys
from keytoll_contracts.support import CloseAccount, EraseAccount, FindPerson, Person

_PAGE = 500


@handler
async def find_person(app: App, request: FindPerson) -> Person:
    try:
        account = await find_account(app, request.account)
    except Refused:
        # Someone who began a checkout and never paid has left their address too.
        if (address := await app.reserved_emails.get(request.account)) is None:
            raise
        return Person(account_id=address.account_id, email=address.id, has_account=False)
    return Person(
        account_id=account.id,
        email=account.email,
        closed=account.closed,
        imported_customer_id=account.imported_customer_id,
    )


@atomic
async def close_account(app: App, request: CloseAccount) -> ChangedKeys:
    if (account := await app.accounts.get(request.account_id)) is None:
        return ChangedKeys(grants=Grants())
    await keyring.revoke(app, account, OPERATOR, *await keyring.live_keys(app, account))
    await app.sessions.delete({"account_id": account.id})
    await app.tokens.delete({"account_id": account.id})
    account.closed = account.suspended = True
    saved = await changes.save(app, account)
    # Those of an earlier try too, whose answer may have been lost before the gate was told.
    ended = await app.keys.find({"account_id": account.id}, [("ends_at", -1)], _PAGE)
    keys = [key_rules.key_grant(key) for key in ended]
    return ChangedKeys(grants=Grants(keys=keys, accounts=saved.grants.accounts))


@handler
async def erase_account(app: App, request: EraseAccount) -> Done:
    """The account's own record goes last, so that a try that was cut short can be repeated."""
    account = await app.accounts.get(request.account_id)
    if account and not account.closed:
        raise Refused(
            ErrorCode.REQUEST_IN_PROGRESS, "The account was opened just now. Run this again."
        )
    mine = {"account_id": request.account_id}
    while keys := await app.keys.find(mine, limit=_PAGE):
        await _erase_keys(app, keys)
    for months in (app.usage, app.notices):
        await months.delete({"_id": {"$regex": rf"^{request.account_id}\|"}})
    await app.audit.delete(mine)

    async def finish() -> None:
        for collection in (app.audit, app.sessions, app.tokens):
            await collection.delete(mine)
        # Without its address, no later event of billing's can open the account again.
        await app.reserved_emails.delete({"_id": request.email, **mine})
        await app.accounts.delete({"_id": request.account_id})

    await app.store.transact(finish)
    return Done()


async def _erase_keys(app: App, keys: list[Key]) -> None:
    for digest in (digest for key in keys for digest in key.digests):
        await app.erased_keys.save(ErasedKey(id=digest, erased_at=clock.now()))
    await app.keys.delete({"_id": {"$in": [key.id for key in keys]}})
