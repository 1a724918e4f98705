"""Replaying, discarding, restoring and erasing dead letters, each under an audit entry.

A letter is marked as replayed only after RabbitMQ has confirmed it. If the tool dies in between,
the next replay sends it again with the same id, and its consumer drops the duplicate.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta

from keytoll_chassis import clock
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.bus import Bus
from keytoll_contracts.support import Person
from keytoll_ops.dead_letters.archive import OLDEST_FIRST, Archive, after_cursor, cursor
from keytoll_ops.dead_letters.collector import concerns_only
from keytoll_ops.dead_letters.parser import MAX_HISTORY_ENTRIES, REPLAY_HEADER
from keytoll_ops.dead_letters.records import Action, DeadLetter, ErasedAccount, HistoryEntry, Verb
from keytoll_ops.dead_letters.selection import Selection, State

KEPT_WHEN_CLOSED = timedelta(days=30)
_AUDIT_KEPT = timedelta(days=2 * 366)
_BATCH = 250
_BATCH_SECONDS = 0.2
_LEASE_SECONDS = 300
_RESULTS = {"replay": State.replayed, "discard": State.discarded, "restore": State.open}
_PAST = {"replay": "replayed", "discard": "discarded", "restore": "restored", "erase": "erased"}


@dataclass(frozen=True)
class ActionRequest:
    verb: Verb
    selection: Selection  # with `as_of`, or a replay would chase the letters that fail again
    operator: str
    reason: str | None = None
    per_second: float = 0  # 0 is no limit


def past_tense(verb: Verb) -> str:
    return _PAST[verb]


async def begin(archive: Archive, request: ActionRequest) -> Action:
    now = clock.now()
    action = Action(
        id=new_id("act"),
        time=now,
        verb=request.verb,
        operator=request.operator,
        selection=request.selection.describe(),
        account=request.selection.account,
        reason=request.reason,
        chosen=await archive.count(request.selection),
        forget_at=now + _AUDIT_KEPT,
    )
    await archive.actions.insert(action)
    return action


async def execute(
    archive: Archive,
    bus: Bus,
    request: ActionRequest,
    action: Action,
    advance: Callable[[int], None] = lambda done: None,
) -> int:
    """A batch at a time, under a lease, so that two operators share the work and repeat none."""
    size = _BATCH
    if request.per_second:
        size = max(1, min(_BATCH, int(request.per_second * _BATCH_SECONDS)))
    query, after, done = request.selection.query(), None, 0
    while True:
        async with archive.leases.hold("dead letters", _LEASE_SECONDS):
            began = time.monotonic()
            letters = await archive.letters.find(after_cursor(query, after), OLDEST_FIRST, size)
            if not letters:
                break
            step = HistoryEntry(
                time=clock.now(),
                what=_PAST[request.verb],
                by=request.operator,
                detail=request.reason,
            )
            if request.verb == "replay":
                await _send(archive, bus, letters, action)
            await _mark(archive, request, letters, step)
        await archive.actions.update({"_id": action.id}, {"$inc": {"done": len(letters)}})
        after, done = cursor(letters[-1].collected_at, letters[-1].id), done + len(letters)
        advance(len(letters))
        if request.per_second and len(letters) == size and done < action.chosen:
            await asyncio.sleep(began + size / request.per_second - time.monotonic())
    await archive.actions.update({"_id": action.id}, {"$set": {"finished": True}})
    return done


async def _send(archive: Archive, bus: Bus, letters: list[DeadLetter], action: Action) -> None:
    """Straight to the queue that failed: an event's other subscribers have had it."""

    async def send(letter: DeadLetter) -> None:
        await bus.forward(await archive.body_of(letter), {REPLAY_HEADER: action.id}, letter.queue)

    small = (send(letter) for letter in letters if not letter.overflows)
    for failure in await asyncio.gather(*small, return_exceptions=True):
        if failure:
            raise failure
    for letter in letters:
        if letter.overflows:
            await send(letter)


async def _mark(
    archive: Archive, request: ActionRequest, letters: list[DeadLetter], step: HistoryEntry
) -> None:
    state = _RESULTS[request.verb]
    forget_at = None if state is State.open else step.time + KEPT_WHEN_CLOSED
    add_entry = {"history": {"$each": [step.model_dump()], "$slice": -MAX_HISTORY_ENTRIES}}
    for deaths in {letter.deaths for letter in letters}:
        batch = [letter for letter in letters if letter.deaths == deaths]
        ids = {"_id": {"$in": [letter.id for letter in batch]}}
        change = {"$set": {"state": state.value, "forget_at": forget_at}, "$push": add_entry}
        # A letter that has failed again since it was read has more `deaths`, and stays open.
        if await archive.letters.update_all(ids | {"deaths": deaths}, change) < len(batch):
            again = {"deaths": {"$gt": deaths}, "history": {"$ne": step.model_dump()}}
            await archive.letters.update_all(ids | again, {"$push": add_entry})
    if large := [letter.id for letter in letters if letter.overflows]:
        # Parts expire with their letter. It is read again, in case it has reopened.
        for letter in await archive.letters.find({"_id": {"$in": large}}):
            lifetime = {"$set": {"forget_at": letter.forget_at}}
            await archive.parts.update_all({"letter_id": letter.id}, lifetime)


async def erase(archive: Archive, person: Person, customer_id: str | None, operator: str) -> int:
    """Deletes letters, in any state, that hold a person's email or are about them alone."""
    now = clock.now()
    await archive.erased.save(ErasedAccount(id=person.account_id, forget_at=now + KEPT_WHEN_CLOSED))
    names = {person.account_id, person.email, *filter(None, [customer_id])}
    action = Action(
        id=new_id("act"),
        time=now,
        verb="erase",
        operator=operator,
        selection=person.account_id,
        chosen=0,
        forget_at=now + _AUDIT_KEPT,
    )
    await archive.actions.insert(action)
    query, after = {"mentions": {"$in": list(names)}}, ""
    while letters := await archive.letters.find(
        {**query, "_id": {"$gt": after}}, [("_id", 1)], _BATCH
    ):
        ids = [x.id for x in letters if person.email in x.mentions or concerns_only(x, names)]
        await archive.parts.delete({"letter_id": {"$in": ids}})
        action.done += await archive.letters.delete({"_id": {"$in": ids}})
        after = letters[-1].id
    await archive.actions.update_all(
        {"account": person.email}, {"$set": {"account": person.account_id}}
    )
    await archive.actions.save(action.model_copy(update={"chosen": action.done, "finished": True}))
    return action.done
