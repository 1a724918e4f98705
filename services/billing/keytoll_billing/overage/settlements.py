"""Going through the accounts that have unbilled overage."""

import time
from datetime import timedelta

from keytoll_billing.app import App
from keytoll_billing.customers.locking import lock
from keytoll_billing.customers.records import Customer
from keytoll_billing.notices import board
from keytoll_billing.notices.rules import Notice, NoticeKind
from keytoll_billing.overage import invoicing, ledger, rules
from keytoll_billing.stripe_api import Rejected
from keytoll_billing.subscriptions.sync import sync_customer
from keytoll_chassis import clock
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.billing import SettledPage, Settlement, SettleOverage
from keytoll_contracts.keys import FindGrants

_PAGE = 200
_RETRY = timedelta(days=1)  # for a sum that could not be billed; Stripe rations reads


def page_seconds(app: App) -> float:
    """A page takes no new customer after this long, so that the last one ends in time."""
    return app.config.bus.provider_seconds / 4


@handler
async def settle_overage(app: App, request: SettleOverage) -> SettledPage:
    if request.after is None:
        await app.intake.catch_up()
    settlements, after = await settle_page(app, request.after, everyone=True)
    return SettledPage(currency=app.config.billing.currency, settlements=settlements, next=after)


async def settle_page(
    app: App, after: str | None, everyone: bool
) -> tuple[list[Settlement], str | None]:
    """Without `everyone`, only those that no renewal will bill in time."""
    stop = time.monotonic() + page_seconds(app)
    flagged = await app.accruals.unbilled_after(after or "", _PAGE)
    account_ids = sorted({accrual.account_id for accrual in flagged})
    customers = await app.customers.by_ids(account_ids)
    settlements = []
    for account_id in account_ids:
        customer = customers.get(account_id) or Customer(id=account_id, email="")
        if everyone or await _is_due(app, customer):
            settlement = await _settle(app, customer, everyone)
            if settlement:
                settlements.append(settlement)
        if time.monotonic() > stop:
            return settlements, account_id
    if len(flagged) < _PAGE:
        return settlements, None
    return settlements, account_ids[-1]


async def _is_due(app: App, customer: Customer) -> bool:
    """Usage that came after the end is billed now, and that of a served account once a month."""
    now = clock.now()
    if rules.renews_monthly(customer) or (customer.settle_after and now < customer.settle_after):
        return False
    if await _owes_for_a_past_month(app, customer.id):
        return True
    if customer.subscription is None or customer.subscription.status != "cancelled":
        return False
    found = await app.bus.request(FindGrants(account_ids=[customer.id], with_usage=False))
    return not any(grant.status == "active" for grant in found.grants.accounts)


async def _owes_for_a_past_month(app: App, account_id: str) -> bool:
    """A month's flag alone does not tell: a repeated report sets it, and a waiver leaves it."""
    month = f"{clock.now():%Y-%m}"
    found = await ledger.balance(app, account_id)
    flagged = [each for each in found.accruals if each.unbilled and each.month < month]
    if not found.is_settled_before(month):
        return bool(flagged)
    for accrual in flagged:
        await app.accruals.mark_billed(accrual)
    return False


async def _settle(app: App, customer: Customer, even_if_paused: bool) -> Settlement | None:
    refusal = Notice(NoticeKind.STRIPE_REFUSAL, f"bill overage:{customer.id}", "")
    async with lock(app, customer.id, customer.email) as locked:
        if locked.customer.stripe_id is None:
            return await invoicing.report_unbillable(app, locked)
        settlement = None
        try:
            with app.stripe.paced(app.config.billing.reconcile_per_second):
                decision = await sync_customer(app, locked)
                paused = decision.live is not None and decision.live.stripe.collection_paused
                if even_if_paused or not paused:
                    settlement = await invoicing.settle(app, locked, decision)
            await app.notices.delete_causes([refusal.cause])
        except Rejected as error:  # one account's trouble must not stop the rest
            notice = Notice(refusal.kind, refusal.subject, f"Overage could not be billed. {error}")
            await board.post(app, notice, customer.id, locked.customer.stripe_id)
            found = await ledger.balance(app, customer.id)
            unsent = sum(entry.amount for entry in found.entries if entry.state == "intended")
            amount = max(found.owed, 0) + unsent
            settlement = invoicing.settlement(app, customer.id, "failed", amount, reason=str(error))
        invoiced = settlement is not None and settlement.outcome == "invoiced"
        if not invoiced and any(x.unbilled for x in await app.accruals.of_account(customer.id)):
            locked.customer.settle_after = clock.now() + _RETRY
            await locked.save()
        return settlement
