"""A customer reads their ledger, and an operator adds to it."""

from keytoll_accounts.accounts import access_rules
from keytoll_accounts.accounts.admin_commands import find_account
from keytoll_accounts.app import App
from keytoll_accounts.credits import ledger, rules
from keytoll_accounts.credits.records import Grant
from keytoll_accounts.sign_in import principals
from keytoll_accounts.sign_in.principals import OPERATOR
from keytoll_catalog.fields import MAX_UNITS
from keytoll_catalog.packs import can_use_credits
from keytoll_chassis import clock
from keytoll_chassis.errors import Refused
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.handlers import atomic, handler
from keytoll_contracts.access import Grants
from keytoll_contracts.credits import FoundCredits, GrantCredits, GrantedCredits, ReadCredits
from keytoll_contracts.errors import ErrorCode

MAX_UNSPENT_GRANTS = 1000  # the gate holds them all


@handler
async def read_credits(app: App, request: ReadCredits) -> FoundCredits:
    account_id = (await principals.identify(app, request.credential)).account.id
    # In this order, the gate's copy has every grant that is on the page.
    page = await ledger.page(app, account_id, request.limit, request.after)
    grants = Grants(credits=await ledger.for_the_gate(app, [account_id]))
    return FoundCredits(account_id=account_id, credits=page, grants=grants)


@atomic
async def grant_credits(app: App, request: GrantCredits) -> GrantedCredits:
    account, now = await find_account(app, request.account), clock.now()
    if account.closed:
        raise Refused(ErrorCode.FORBIDDEN, "This account is being deleted.")
    await principals.lock_account(app, account)
    wallet = await app.wallets.get(account.id)
    grants = await app.credit_grants.open_of([account.id])
    balance = rules.balance(wallet, grants, now) + request.units
    if request.units == 0 or max(abs(request.units), abs(balance)) > MAX_UNITS:
        message = f"units: Must not be 0, nor take the balance past {MAX_UNITS:,} either way."
        raise Refused(ErrorCode.VALIDATION_ERROR, message, "units")
    unspent = [grant for grant in grants if rules.remaining(grant, now) > 0]
    if request.units > 0 and len(unspent) >= MAX_UNSPENT_GRANTS:
        message = f"The account has {MAX_UNSPENT_GRANTS:,} unspent grants, the most that it can."
        raise Refused(ErrorCode.VALIDATION_ERROR, message)
    grant = Grant(
        id=new_id("grant"),
        account_id=account.id,
        source="operator",
        units=request.units,
        created_at=now,
    )
    await ledger.add(app, account, wallet, grant, OPERATOR, request.reason)
    return GrantedCredits(
        account_id=account.id,
        email=account.email,
        grant=rules.grant_view(grant, now),
        balance=balance,
        usable=can_use_credits(access_rules.limits_of(account, app.plans)),
        grants=Grants(credits=await ledger.for_the_gate(app, [account.id])),
    )
