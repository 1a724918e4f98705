"""Deleting an account: it is closed first, and erased once every other service has let go."""

from keytoll_accounts.accounts import changes
from keytoll_accounts.accounts.admin_commands import find_account
from keytoll_accounts.app import App
from keytoll_accounts.keys import keyring
from keytoll_accounts.keys import rules as key_rules
from keytoll_accounts.keys.records import Key
from keytoll_accounts.sign_in.principals import OPERATOR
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
        # Someone who began a checkout and never paid has left their email too.
        reserved = await app.reserved_emails.get(request.account)
        if reserved is None:
            raise
        return Person(account_id=reserved.account_id, email=reserved.id, has_account=False)
    return Person(
        account_id=account.id,
        email=account.email,
        closed=account.closed,
        imported_customer_id=account.imported_customer_id,
    )


@atomic
async def close_account(app: App, request: CloseAccount) -> ChangedKeys:
    account = await app.accounts.get(request.account_id)
    if account is None:
        return ChangedKeys(grants=Grants())
    await keyring.revoke(app, account, OPERATOR, *await keyring.live_keys(app, account))
    await app.sessions.delete_of_account(account.id)
    await app.tokens.delete_of_account(account.id)
    account.closed = account.suspended = True
    saved = await changes.save(app, account)
    # Include keys that an earlier try revoked: its reply may never have reached the gate.
    ended = await app.keys.last_to_end(account.id, _PAGE)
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
    while keys := await app.keys.oldest(request.account_id, _PAGE):
        await _erase_keys(app, keys)
    await app.usage.delete_of_account(request.account_id)
    await app.usage_lines.delete_of_account(request.account_id)
    await app.budget_usage.delete_of_account(request.account_id)
    await app.credit_grants.delete_of_account(request.account_id)
    await app.notices.delete_of_account(request.account_id)
    # The trail may be too long for one transaction, which then deletes only what came since.
    await app.audit.delete_of_account(request.account_id)

    async def finish() -> None:
        await app.audit.delete_of_account(request.account_id)
        await app.credit_grants.delete_of_account(request.account_id)
        await app.wallets.delete(request.account_id)
        await app.sessions.delete_of_account(request.account_id)
        await app.tokens.delete_of_account(request.account_id)
        # Once the email is not reserved, no later event of billing's can open the account again.
        await app.reserved_emails.delete(request.email, request.account_id)
        await app.accounts.delete(request.account_id)

    await app.store.transact(finish)
    return Done()


async def _erase_keys(app: App, keys: list[Key]) -> None:
    for key in keys:
        for digest in key.digests:
            await app.erased_keys.add(digest)
    await app.keys.delete([key.id for key in keys])
