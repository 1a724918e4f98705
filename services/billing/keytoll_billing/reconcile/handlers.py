"""Reconciling: repairing what lost webhooks and lost messages left undone.

Stripe allows as few as 10,000 reads a month. So a scheduled round reads only Stripe's new events.
Every subscription is compared when an operator asks, when the tiers change, and once a month.
"""

import hashlib
import time
from collections.abc import Awaitable, Callable, Sequence
from datetime import datetime, timedelta

import structlog
from prometheus_client import Counter, Gauge

from keytoll_billing.app import App
from keytoll_billing.overage import settlements
from keytoll_billing.reconcile import stages
from keytoll_billing.reconcile.records import ReconcileCursor
from keytoll_billing.reconcile.stages import Progress
from keytoll_billing.stripe_api import Rejected
from keytoll_chassis import clock
from keytoll_chassis.config import Config
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.billing import Reconcile, ReconciledPage
from keytoll_contracts.errors import ErrorCode

log = structlog.get_logger()

Stage = Callable[[App, Progress, str], Awaitable[str | None]]

_STAGES: dict[str, Stage] = {
    "events": stages.missed_events,
    "reviews": stages.due_reviews,
    "packs": stages.due_purchases,
    "subscriptions": stages.every_subscription,
    "accounts": stages.every_account,
    "unconfirmed": stages.unconfirmed_accounts,
    "overage": stages.leftover_overage,
    "notices": stages.open_notices,
}
_FULL = ("events", "reviews", "packs", "subscriptions", "accounts", "overage", "notices")
_QUICK = ("events", "reviews", "packs", "unconfirmed", "overage")
_FULL_EVERY = timedelta(days=29)  # within the 30 days for which Stripe lists events
_REPAIRS = Counter("keytoll_reconcile_repairs", "What a reconcile found that webhooks had missed.")
_FINISHED = Gauge("keytoll_reconcile_finished_seconds", "When this replica last ended a round.")


@handler
async def reconcile(app: App, request: Reconcile) -> ReconciledPage:
    try:
        return await _run_page(app, _FULL, request.after)
    except (Unavailable, Rejected) as error:  # an operator may know the cause
        raise Refused(ErrorCode.SERVICE_UNAVAILABLE, str(error)) from None


async def run_if_due(app: App) -> None:
    interval = timedelta(seconds=app.config.billing.reconcile_seconds)
    if (await app.cursor.get(clock.now() + interval)).due_at > clock.now():
        return
    async with app.store.leases.hold("reconcile", wait_seconds=interval.total_seconds()) as lease:
        cursor = await app.cursor.get(clock.now() + interval)
        if cursor.due_at > clock.now():
            return  # another replica has just done it
        names = _FULL if needs_full_round(app.config, cursor, clock.now()) else _QUICK
        after = cursor.after
        while True:
            try:
                after = (await _run_page(app, names, after)).next
            except Rejected as rejected:  # Stripe has lost the cursor: the next round starts anew
                log.error("a reconcile was cut short", error=str(rejected))
                await app.cursor.advance(None, clock.now() + interval)
                return
            await lease.confirm()
            if after is None:
                break
            await app.cursor.advance(after, cursor.due_at)
        await app.cursor.advance(None, clock.now() + interval)
        _FINISHED.set_to_current_time()


def needs_full_round(config: Config, cursor: ReconcileCursor, now: datetime) -> bool:
    if cursor.compared_at is None or cursor.compared_plans != plans_digest(config):
        return True
    return now - cursor.compared_at >= _FULL_EVERY


def plans_digest(config: Config) -> str:
    """Of all in keytoll.toml that a decision depends on."""
    tiers = [
        (name, tier.price, tier.stripe_prices, tier.monthly_calls is None)
        for name, tier in config.tiers.items()
    ]
    return hashlib.sha256(repr(tiers).encode()).hexdigest()[:16]


async def _run_page(app: App, names: Sequence[str], after: str | None) -> ReconciledPage:
    """`after` is STAGE:POSITION. Any other text, such as an older release's, starts anew."""
    name, _, position = (after or "").partition(":")
    if name not in names:
        name, position = names[0], ""
    progress = Progress(stop=time.monotonic() + settlements.page_seconds(app))
    with app.stripe.paced(app.config.billing.reconcile_per_second):
        reached = await _STAGES[name](app, progress, position)
    following = None
    if reached is not None:
        following = f"{name}:{reached}"
    elif name != names[-1]:
        following = f"{names[names.index(name) + 1]}:"
    if name == "accounts" and reached is None:
        await app.cursor.note_compared(plans_digest(app.config))
    for finding in progress.repaired:
        _REPAIRS.inc()
        log.warning("reconcile repaired a customer", **finding.model_dump())
    return ReconciledPage(
        checked=progress.checked,
        repaired=progress.repaired,
        problems=progress.problems,
        next=following,
    )
