"""The stages of a reconcile. Each does one page of its work, and says where to go on."""

import time
from collections.abc import Awaitable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from keytoll_billing.app import App
from keytoll_billing.customers import linking
from keytoll_billing.customers.locking import lock
from keytoll_billing.customers.records import Customer
from keytoll_billing.notices import board
from keytoll_billing.notices import rules as notice_rules
from keytoll_billing.notices.rules import Notice, NoticeKind
from keytoll_billing.overage import settlements
from keytoll_billing.packs import review as packs
from keytoll_billing.reconcile import events
from keytoll_billing.stripe_api import Rejected
from keytoll_billing.subscriptions import rules
from keytoll_billing.subscriptions.sync import apply_now
from keytoll_catalog.money import format_micros
from keytoll_chassis import clock
from keytoll_contracts.accounts import AccountView, FindAccounts
from keytoll_contracts.billing import Finding
from keytoll_contracts.subscription import Subscription

_PAGE = 200
_EVENT_DELAY = timedelta(seconds=60)  # Stripe may list an event a little after its time
_RETRY = timedelta(hours=6)


@dataclass
class Progress:
    stop: float  # on the monotonic clock
    checked: int = 0
    repaired: list[Finding] = field(default_factory=list)
    problems: list[Finding] = field(default_factory=list)

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.stop

    def note_repair(self, customer: Customer, detail: str) -> None:
        stripe_id = customer.stripe_id or ""
        self.repaired.append(
            Finding(stripe_customer_id=stripe_id, account_id=customer.id, detail=detail)
        )

    def note_change(self, before: Subscription | None, customer: Customer) -> None:
        if customer.subscription != before:
            detail = f"It was {_summary(before)}, and is {_summary(customer.subscription)}."
            self.note_repair(customer, detail)


async def missed_events(app: App, progress: Progress, after: str) -> str | None:
    """`after` is the times between which events are read, and the last event that was."""
    if not after:
        now = clock.now()
        cursor = await app.cursor.get(now + timedelta(seconds=app.config.billing.reconcile_seconds))
        after = f"{int((cursor.events_since or now).timestamp())} {int(now.timestamp())} "
    since, until, last = after.split(" ")
    start = datetime.fromtimestamp(int(since), UTC) - _EVENT_DELAY
    listed, more = await app.stripe.events.page(start, last or None)
    handled = await app.events.handled_among([event.event_id for event in listed])
    refreshed: set[str] = set()
    for event in listed:
        if event.event_id in handled:
            continue
        before = await events.customer_of(app, event)
        is_plain = event.event_type.startswith(("customer.", "invoice.", "subscription_schedule."))
        if before and before.id in refreshed and is_plain:
            # Its customer was read after this page was.
            await app.events.note(event.event_id, event.event_type, before.id)
            await app.events.mark_handled(event.event_id)
            continue
        known_purchase = await app.purchases.last_changed(before.id) if before else None
        await _reporting(app, before, events.take_stripe_event(app, event))
        customer = await events.customer_of(app, event)
        if customer:
            purchase = await app.purchases.last_changed(customer.id)
            if purchase and purchase != known_purchase:
                detail = f"The pack {purchase.id} was paid for, refunded or disputed."
                progress.note_repair(customer, detail)
            progress.note_change(before.subscription if before else None, customer)
            if is_plain and not event.free_renewal:
                refreshed.add(customer.id)
        if progress.is_late:
            return f"{since} {until} {event.event_id}"
    if more:
        return f"{since} {until} {listed[-1].event_id}"
    await app.cursor.note_events_read(datetime.fromtimestamp(int(until), UTC))
    return None


async def due_reviews(app: App, progress: Progress, after: str) -> str | None:
    """`after` is when the stage began, so that it ends even if reviews keep falling due."""
    began = datetime.fromisoformat(after) if after else clock.now()
    due = await app.customers.due_for_review(began, _PAGE)
    for customer in due:
        await _refresh(app, progress, customer)
        await app.customers.postpone_review(customer.id, began, clock.now() + _RETRY)
        if progress.is_late:
            break
    return began.isoformat() if due else None


async def due_purchases(app: App, progress: Progress, after: str) -> str | None:
    """`after` is as for `due_reviews`."""
    began = datetime.fromisoformat(after) if after else clock.now()
    due = await app.purchases.due_for_review(began, _PAGE)
    for purchase in due:
        customer = await app.customers.get(purchase.account_id)
        await _reporting(app, customer, packs.review_due(app, purchase))
        await app.purchases.postpone_review(purchase.id, began, clock.now() + _RETRY)
        if progress.is_late:
            break
    return began.isoformat() if due else None


async def every_subscription(app: App, progress: Progress, after: str) -> str | None:
    """One call lists a hundred, and only a customer who differs from what is stored costs more."""
    listed, more = await app.stripe.subscriptions.page(after or None)
    known = await app.customers.by_stripe_ids(list({each.customer_id for each in listed}))
    for subscription in listed:
        progress.checked += 1
        stripe_id = subscription.customer_id
        customer = known.get(stripe_id)
        if customer is None:
            if notice_rules.unknown_customer(subscription) or await app.notices.of_unknown_customer(
                stripe_id
            ):
                adopted = await events.check_unknown_customer(app, stripe_id)
                if adopted:
                    progress.note_change(None, adopted)
                    known[stripe_id] = adopted
        elif not rules.is_unchanged(app.config, customer, subscription):
            known[stripe_id] = await _refresh(app, progress, customer)
        if progress.is_late:
            return subscription.id
    return listed[-1].id if more else None


async def unconfirmed_accounts(app: App, progress: Progress, after: str) -> str | None:
    return await _compare_accounts(
        app, progress, await app.customers.page(after, _PAGE, only_unconfirmed=True)
    )


async def every_account(app: App, progress: Progress, after: str) -> str | None:
    return await _compare_accounts(
        app, progress, await app.customers.page(after, _PAGE, only_unconfirmed=False)
    )


async def leftover_overage(app: App, progress: Progress, after: str) -> str | None:
    settled, last = await settlements.settle_page(app, after, everyone=False)
    for each in settled:
        customer = await app.customers.get(each.account_id)
        if customer and each.outcome == "invoiced":
            progress.note_repair(
                customer, f"Overage of {format_micros(each.micros)} went on {each.invoice_id}."
            )
    return last


async def open_notices(app: App, progress: Progress, after: str) -> str | None:
    found = await app.notices.page(done=False, after=after, limit=_PAGE)
    for notice in found:
        progress.problems.append(
            Finding(
                stripe_customer_id=notice.stripe_customer_id or "",
                account_id=notice.account_id,
                detail=notice.detail,
            )
        )
    return found[-1].id if len(found) == _PAGE else None


async def _compare_accounts(app: App, progress: Progress, customers: list[Customer]) -> str | None:
    """A message to or from accounts is lost if RabbitMQ loses its data."""
    linked = [customer for customer in customers if customer.stripe_id]
    accounts: dict[str, AccountView] = {}
    if linked:
        found = await app.bus.request(FindAccounts(account_ids=[each.id for each in linked]))
        accounts = {account.grant.account_id: account for account in found.accounts}
    for customer in linked:
        account = accounts.get(customer.id)
        if not linking.agrees(customer, account):
            await _reporting(app, customer, _repair_account(app, progress, customer))
        elif customer.unconfirmed and customer.subscription:
            await app.customers.confirm(customer.id, customer.subscription.version)
        if progress.is_late:
            return customer.id
    return customers[-1].id if len(customers) == _PAGE else None


async def _repair_account(app: App, progress: Progress, stale: Customer) -> None:
    async with lock(app, stale.id, stale.email) as locked:
        found = (await app.bus.request(FindAccounts(account_ids=[stale.id]))).accounts
        account = found[0] if found else None
        if locked.customer.stripe_id is None or linking.agrees(locked.customer, account):
            return  # the message was only on its way
        if account:
            await linking.learn(app, locked, account)
        await events.sync_and_bill(app, locked)
        customer, theirs = locked.customer, account.subscription if account else None
        if customer.subscription is None or customer.subscription == theirs:
            return
        detail = (
            f"{customer.stripe_id} has a subscription, but accounts does not know its account. "
            "Import it with that stripe_customer_id, or cancel it."
        )
        missing = Notice(NoticeKind.NO_ACCOUNT, customer.id, detail)
        if (await apply_now(app, customer)).accounts:
            progress.note_change(theirs, customer)
            await app.notices.delete_causes([missing.cause])
        elif customer.subscription.status == "cancelled":
            await app.notices.delete_causes([missing.cause])
        else:
            await board.post(app, missing, customer.id, customer.stripe_id)
        await app.customers.confirm(customer.id, customer.subscription.version)


async def _refresh(app: App, progress: Progress, before: Customer) -> Customer:
    await _reporting(app, before, events.refresh(app, before))
    after = await app.customers.get(before.id) or before
    progress.note_change(before.subscription, after)
    return after


async def _reporting(app: App, customer: Customer | None, work: Awaitable[object]) -> None:
    """One customer's trouble must not stop the rest."""
    account_id = customer.id if customer else None
    kind, subject = NoticeKind.STRIPE_REFUSAL, f"reconcile:{account_id}"
    try:
        await work
    except Rejected as error:
        notice = Notice(kind, subject, f"A reconcile could not bring this up to date. {error}")
        await board.post_unlocked(app, notice, account_id, customer.stripe_id if customer else None)
    else:
        await app.notices.delete_causes([f"{kind}:{subject}"])


def _summary(subscription: Subscription | None) -> str:
    if subscription is None:
        return "without a subscription"
    text = f"{subscription.status} on {subscription.tier}"
    if subscription.status == "active" and subscription.period_end:
        text += f" until {subscription.period_end:%Y-%m-%d}"
    if subscription.cancel_at:
        text += ", then cancelled"
    elif subscription.next_tier:
        text += f", then {subscription.next_tier}"
    return text
