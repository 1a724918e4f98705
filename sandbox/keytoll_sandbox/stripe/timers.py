"""What Stripe does by itself as time passes. Timers are stored, so they outlive a restart."""

import asyncio
import logging
import time
from collections.abc import Callable

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.invoices import collection
from keytoll_sandbox.stripe.pages import checkouts
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import cancellation, renewals

_POLL_SECONDS = 0.05
_ACTIONS: dict[str, tuple[str, Callable[[Account, Json], object]]] = {
    "advance": ("invoice", collection.advance),
    "lapse": ("invoice", collection.lapse),
    "expire": ("checkout.session", checkouts.expire),
    "renew": ("subscription", renewals.end_period),
    "cancel": ("subscription", cancellation.end_as_planned),
}

_log = logging.getLogger(__name__)


async def run(account: Account) -> None:
    while True:
        due = account.store.db.execute(
            "SELECT name, target FROM timers WHERE due <= ? ORDER BY due LIMIT 1", (time.time(),)
        ).fetchone()
        if due:
            _fire(account, *due)
        await asyncio.sleep(0 if due else _POLL_SECONDS)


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
