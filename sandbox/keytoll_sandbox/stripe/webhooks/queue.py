"""Decides where an event goes, and when, under the current webhook mode."""

import random
import time
from urllib.parse import urlsplit

from keytoll_chassis import addresses
from keytoll_sandbox.stripe.store import Json, Store

_CHAOS_SECONDS = 1.5


def mode(store: Store) -> str:
    return store.setting("webhooks") or "normal"


def set_mode(store: Store, new_mode: str) -> None:
    store.set_setting("webhooks", new_mode)
    if new_mode == "drop":
        store.db.execute("DELETE FROM deliveries")


def pending(store: Store) -> int:
    return int(store.db.execute("SELECT count(*) FROM deliveries").fetchone()[0])


def enqueue(store: Store, event: Json) -> None:
    endpoints = [
        endpoint
        for endpoint in store.search("webhook_endpoint", status="enabled")
        if {"*", event["type"]} & set(endpoint["enabled_events"])
    ]
    _await_endpoints(store, event, [endpoint["id"] for endpoint in endpoints])
    store.db.executemany(
        "INSERT INTO deliveries (event, endpoint, due) VALUES (?, ?, ?)",
        [
            (event["id"], endpoint["id"], time.time() + delay)
            for endpoint in endpoints
            if is_loopback(endpoint["url"])
            for delay in _delays(mode(store))
        ],
    )


def mark_delivered(store: Store, event: Json, endpoint: str) -> None:
    _await_endpoints(store, event, [other for other in event["_awaited"] if other != endpoint])


def is_loopback(url: str) -> bool:
    """A sandbox that was given a live configuration must not call the live site."""
    return addresses.is_loopback(urlsplit(url).hostname or "")


def _await_endpoints(store: Store, event: Json, endpoints: list[str]) -> None:
    event.update(
        _awaited=endpoints,
        _status="pending" if endpoints else "delivered",
        pending_webhooks=len(endpoints),
    )
    store.save(event)


def _delays(current_mode: str) -> list[float]:
    if current_mode == "drop":
        return []
    if current_mode == "normal":
        return [0]
    first, second = (random.uniform(0, _CHAOS_SECONDS) for _ in range(2))
    return random.choice([[first], [first, second], [first, first]])
