"""The one Stripe account: its objects, the events that their changes emit, and its timers."""

import secrets
import string
import time

import stripe

from keytoll_sandbox.stripe.clock import now, precise_now
from keytoll_sandbox.stripe.errors import no_such
from keytoll_sandbox.stripe.shapes import render
from keytoll_sandbox.stripe.store import Json, Store
from keytoll_sandbox.stripe.webhooks import queue

_ALPHABET = string.ascii_letters + string.digits


def new_id(prefix: str) -> str:
    return f"{prefix}_{''.join(secrets.choice(_ALPHABET) for _ in range(24))}"


def new_object(kind: str, prefix: str, /, **fields: object) -> Json:
    return {"id": new_id(prefix), "object": kind, "created": now(), "livemode": False, **fields}


class Account:
    def __init__(self, store: Store, url: str) -> None:
        self.store = store
        self.url = url
        self.request: Json | None = None  # The API call being served, which its events name.

    def get(self, kind: str, identifier: str, param: str | None = None) -> Json:
        record = self.store.load(kind, identifier)
        if record is None or record.get("_gone"):
            raise no_such(kind, identifier, param)
        return record

    def exists(self, kind: str, identifier: str) -> bool:
        record = self.store.load(kind, identifier)
        return record is not None and not record.get("_gone")

    def all(self, kind: str, **filters: str | None) -> list[Json]:
        """Oldest first."""
        return list(self.store.search(kind, created=None, after=None, oldest_first=True, **filters))

    def show(self, record: Json) -> Json:
        return render(self.store, self.url, record)

    def save(self, record: Json, *events: str) -> Json:
        self.store.save(record)
        for event in events:
            self._emit(event, {"object": self.show(record)})
        return record

    def update(self, record: Json, event: str) -> Json:
        """Saves, and emits `event` with the earlier values if anything visible changed."""
        before = self.show(self.store.as_stored(record["object"], record["id"]) or record)
        self.store.save(record)
        after = self.show(record)
        previous = {name: value for name, value in before.items() if after.get(name) != value}
        if previous:
            self._emit(event, {"object": after, "previous_attributes": previous})
        return record

    def delete(self, record: Json, *events: str) -> Json:
        record["_gone"] = True
        self.save(record, *events)
        return tombstone(record)

    def set_timer(self, name: str, target: Json, due: float) -> None:
        due = max(due, precise_now())
        self.store.db.execute("REPLACE INTO timers VALUES (?, ?, ?)", (name, target["id"], due))

    def clear_timer(self, name: str, target: Json) -> None:
        self.store.db.execute(
            "DELETE FROM timers WHERE name = ? AND target = ?", (name, target["id"])
        )

    def _emit(self, event_type: str, data: Json) -> None:
        event = new_object(
            "event",
            "evt",
            # The wall clock even when a timer is late, so that readers never miss an event.
            created=int(time.time()),
            type=event_type,
            api_version=stripe.api_version,
            data=data,
            request=self.request or {"id": None, "idempotency_key": None},
        )
        queue.enqueue(self.store, event)


def tombstone(record: Json) -> Json:
    return {"id": record["id"], "object": record["object"], "deleted": True}
