"""What Stripe does by itself as time passes. Timers are stored, so they outlive a restart."""

import asyncio
import logging
import time
from collections.abc import Callable

from keytoll_sandbox.stripe import clock
from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.invoices import collection, lifecycle
from keytoll_sandbox.stripe.pages import checkouts
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import cancellation, renewals, terms

_POLL_SECONDS = 0.05
# The names are stored in the data folder.
_ACTIONS: dict[str, tuple[str, Callable[[Account, Json], object]]] = {
    "advance": ("invoice", collection.advance),
    "lapse": ("invoice", lifecycle.void_if_unpaid),
    "overdue": ("invoice", lifecycle.become_overdue),
    "expire": ("checkout.session", checkouts.expire),
    "renew": ("subscription", renewals.cross_boundary),
    "cancel": ("subscription", cancellation.end_as_planned),
    "resume": ("subscription", terms.resume_collection),
}

_log = logging.getLogger(__name__)


async def run(account: Account) -> None:
    while True:
        fire_due(account)
        await asyncio.sleep(_POLL_SECONDS)


def fire_due(account: Account) -> None:
    """Oldest first, and each as of its own time, however far the wall clock has moved."""
    while True:
        timer = account.store.db.execute(
            "SELECT name, target, due FROM timers WHERE due <= ? ORDER BY due LIMIT 1",
            (time.time(),),
        ).fetchone()
        if timer is None:
            return
        name, target, due = timer
        with clock.frozen_at(due):
            _fire(account, name, target)


def _fire(account: Account, name: str, target: str) -> None:
    kind, action = _ACTIONS[name]
    with account.store.transaction():
        account.clear_timer(name, {"id": target})
        try:
            with account.store.transaction():
                action(account, account.get(kind, target))
        except Exception:
            # One broken object must not stop the clock for the others.
            _log.exception("The %s timer of %s failed", name, target)
