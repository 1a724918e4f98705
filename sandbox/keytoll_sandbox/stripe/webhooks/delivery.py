"""Signs and posts queued events, and retries those that are not acknowledged."""

import asyncio
import hmac
import json
import time

import httpx

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.webhooks import queue

_AT_ONCE = 8
_POLL_SECONDS = 0.03
_GIVE_UP_SECONDS = 3 * 24 * 3600


async def run(account: Account) -> None:
    sending: set[int] = set()
    freed = asyncio.Event()

    async def send(delivery: int, event: str, endpoint: str, attempts: int) -> None:
        try:
            await _deliver(account, client, delivery, event, endpoint, attempts)
        finally:
            sending.discard(delivery)
            freed.set()

    async with (
        httpx.AsyncClient(timeout=10, trust_env=False) as client,
        asyncio.TaskGroup() as tasks,
    ):
        while True:
            due = account.store.db.execute(
                "SELECT id, event, endpoint, attempts FROM deliveries WHERE due <= ?"
                " ORDER BY due LIMIT ?",
                (time.time(), _AT_ONCE),
            ).fetchall()
            for row in due:
                if row[0] not in sending and len(sending) < _AT_ONCE:
                    sending.add(row[0])
                    tasks.create_task(send(*row))
            alarm = asyncio.get_running_loop().call_later(_POLL_SECONDS, freed.set)
            await freed.wait()
            freed.clear()
            alarm.cancel()


async def _deliver(
    account: Account,
    client: httpx.AsyncClient,
    delivery: int,
    event_id: str,
    endpoint_id: str,
    attempts: int,
) -> None:
    store = account.store
    with store.transaction():
        event = account.show(account.get("event", event_id))
        endpoint = store.load("webhook_endpoint", endpoint_id) or {}
    wanted = (
        not endpoint.get("_gone")
        and endpoint["status"] == "enabled"
        and queue.is_loopback(endpoint["url"])
        and now() - event["created"] < _GIVE_UP_SECONDS
    )
    acknowledged = wanted and await _post(client, endpoint, event)
    with store.transaction():
        if acknowledged:
            queue.mark_delivered(store, account.get("event", event_id), endpoint_id)
        if acknowledged or not wanted:
            store.db.execute("DELETE FROM deliveries WHERE id = ?", (delivery,))
        else:
            store.db.execute(
                "UPDATE deliveries SET attempts = attempts + 1, due = ? WHERE id = ?",
                (time.time() + _retry_delay(attempts), delivery),
            )


async def _post(client: httpx.AsyncClient, endpoint: Json, event: Json) -> bool:
    event["api_version"] = endpoint["api_version"] or event["api_version"]
    body = json.dumps(event, indent=2).encode()
    signed_at = now()
    signature = hmac.digest(endpoint["_secret"].encode(), b"%d.%b" % (signed_at, body), "sha256")
    headers = {
        "Content-Type": "application/json; charset=utf-8",
        "Stripe-Signature": f"t={signed_at},v1={signature.hex()}",
        "User-Agent": "Stripe/1.0 (+https://stripe.com/docs/webhooks)",
    }
    try:
        response = await client.post(endpoint["url"], content=body, headers=headers)
    except (httpx.HTTPError, httpx.InvalidURL):
        return False
    return response.is_success


def _retry_delay(failures: int) -> float:
    """Short for the first minutes, so that a restarted receiver catches up at once."""
    if failures >= 90:
        return 30
    return min(0.5 * (failures + 1), 2)
