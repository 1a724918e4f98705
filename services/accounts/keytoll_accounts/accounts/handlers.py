"""An account: its one id, its owner's view of it, and changes to what it may do."""

from keytoll_accounts.accounts import access_rules, changes
from keytoll_accounts.app import App
from keytoll_accounts.audit import trail
from keytoll_accounts.keys import keyring
from keytoll_accounts.sign_in import principals
from keytoll_catalog.money import format_micros
from keytoll_chassis.errors import Refused
from keytoll_chassis.messaging.handlers import atomic, handler
from keytoll_contracts.accounts import (
    ChangedAccount,
    FindAccounts,
    FoundAccounts,
    Identify,
    Identity,
    Reservation,
    ReserveAccount,
    SetSpendCap,
)
from keytoll_contracts.errors import ErrorCode


@handler
async def reserve_account(app: App, request: ReserveAccount) -> Reservation:
    account_id = await changes.reserve_id(app, request.email)
    account = await app.accounts.get(account_id)
    status = access_rules.status_of(account) if account else None
    return Reservation(account_id=account_id, status=status)


@handler
async def find_accounts(app: App, request: FindAccounts) -> FoundAccounts:
    found = await app.accounts.by_ids(request.account_ids)
    return FoundAccounts(accounts=[access_rules.account_view(each, app.plans) for each in found])


@handler
async def identify(app: App, request: Identify) -> Identity:
    principal = await principals.identify(app, request.credential)
    if request.email not in (None, principal.account.email):
        raise Refused(ErrorCode.AUTHENTICATION_REQUIRED)
    if request.to_manage:
        principal.require_unrestricted()
        principal.require_unsuspended()
    live = await keyring.live_keys(app, principal.account)
    shown = principal.key or next(iter(live), None)
    return Identity(
        account=access_rules.account_view(principal.account, app.plans),
        key_prefix=shown.prefix if shown else None,
        unproven_keys=len([key for key in live if key.unproven]),
        signup_review_due=principal.account.signup_review_due,
    )


@atomic
async def set_spend_cap(app: App, request: SetSpendCap) -> ChangedAccount:
    principal = await principals.identify(app, request.credential)
    principal.require_unrestricted()
    principal.require_unsuspended()
    principal.account.spend_cap_micros = request.micros
    amount = None if request.micros is None else format_micros(request.micros)
    await trail.record(app, principal.account, principal.actor, "spend_cap.set", amount=amount)
    return await changes.save(app, principal.account)
