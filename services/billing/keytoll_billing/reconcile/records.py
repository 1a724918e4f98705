"""The events that have been seen, and how far the scheduled reconcile has come."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from keytoll_chassis import clock
from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_chassis.storage.store import Store

EVENTS_KEPT_FOR = timedelta(days=30)  # as long as Stripe can send or list one
_CURSOR = "reconcile"


class StripeEvent(Record):
    COLLECTION = "stripe_events"
    INDEXES = (expiring("forget_at"),)

    type: str
    account_id: str  # empty if its customer has no account
    handled: bool = False
    forget_at: datetime


class ReconcileCursor(Record):
    """It is in the database, so that replicas share it and a restart does not reset it."""

    COLLECTION = "rounds"

    due_at: datetime
    after: str | None = None
    events_since: datetime | None = None  # earlier events have all been handled
    compared_at: datetime | None = None  # when every subscription was last compared
    compared_plans: str | None = None  # a digest of the tiers at that time


class EventRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(StripeEvent)

    async def note(self, event_id: str, event_type: str, account_id: str) -> bool:
        """Tells whether it has been handled before."""
        forget_at = clock.now() + EVENTS_KEPT_FOR
        details = {"type": event_type, "account_id": account_id, "forget_at": forget_at}
        stored = await self._records.modify({"_id": event_id}, {"$set": details}, upsert=True)
        return stored is not None and stored.handled

    async def mark_handled(self, event_id: str) -> None:
        await self._records.update({"_id": event_id}, {"$set": {"handled": True}})

    async def handled_among(self, event_ids: Sequence[str]) -> set[str]:
        found = await self._records.find({"_id": {"$in": event_ids}, "handled": True})
        return {event.id for event in found}


class CursorRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(ReconcileCursor)

    async def get(self, due_by: datetime) -> ReconcileCursor:
        """It is made if there is none, and brought forward if the interval has been shortened."""
        change = {"$min": {"due_at": due_by, "events_since": clock.now()}}
        cursor = await self._records.modify({"_id": _CURSOR}, change, upsert=True)
        assert cursor
        return cursor

    async def advance(self, after: str | None, due_at: datetime) -> None:
        await self._records.update({"_id": _CURSOR}, {"$set": {"after": after, "due_at": due_at}})

    async def note_events_read(self, until: datetime) -> None:
        await self._records.update({"_id": _CURSOR}, {"$max": {"events_since": until}})

    async def note_compared(self, plans: str) -> None:
        change = {"$set": {"compared_at": clock.now(), "compared_plans": plans}}
        await self._records.update({"_id": _CURSOR}, change)
