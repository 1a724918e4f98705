"""Moving dead letters from RabbitMQ to the archive. Each is acknowledged only after its write."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from aio_pika.abc import AbstractConnection, AbstractIncomingMessage
from pymongo import UpdateOne

from keytoll_chassis import clock
from keytoll_chassis.messaging import topology
from keytoll_ops import queues
from keytoll_ops.dead_letters import parser
from keytoll_ops.dead_letters.archive import Archive
from keytoll_ops.dead_letters.records import BodyPart, DeadLetter
from keytoll_ops.dead_letters.selection import State

_PREFETCH = 500
_QUIET_SECONDS = 1  # another collector has taken the rest
_INLINE_BYTES = 128 * 1024  # keeps a batch of letters small, whatever was published
_PART_BYTES = 4 * 1024 * 1024
_MAX_RECEIPTS = 20


async def collect_once(archive: Archive, urls: Sequence[str]) -> int:
    async with queues.connected(urls) as connection:
        return await collect(archive, connection)


async def collect(archive: Archive, connection: AbstractConnection) -> int:
    """Takes what is there now, and so ends even while more keeps coming."""
    sources = {topology.dead_queue(queue): queue for queue in topology.all_queues()}
    taken = 0
    for name, depth in (await queues.depths(connection, list(sources))).items():
        if depth.messages:
            taken += await _drain(archive, connection, sources[name], depth.messages)
    return taken


async def _drain(
    archive: Archive, connection: AbstractConnection, queue: str, max_count: int
) -> int:
    arrivals: asyncio.Queue[AbstractIncomingMessage] = asyncio.Queue()
    taken = 0
    # Closing the channel gives back whatever has not been acknowledged.
    async with connection.channel(publisher_confirms=False) as channel:
        await channel.set_qos(prefetch_count=min(max_count, _PREFETCH))
        dead = await channel.get_queue(topology.dead_queue(queue), ensure=False)
        await dead.consume(arrivals.put)
        while taken < max_count and (batch := await _next_batch(arrivals)):
            await _store(
                archive, [parser.parse_dead_letter(queue, m.body, m.headers) for m in batch]
            )
            for message in batch:
                await message.ack()
            taken += len(batch)
    return taken


async def _next_batch(
    arrivals: asyncio.Queue[AbstractIncomingMessage],
) -> list[AbstractIncomingMessage]:
    with suppress(TimeoutError):
        async with asyncio.timeout(_QUIET_SECONDS):
            first = await arrivals.get()
        return [first, *(arrivals.get_nowait() for _ in range(arrivals.qsize()))]
    return []


async def _store(archive: Archive, letters: list[DeadLetter]) -> None:
    names = list({name for each in letters for name in each.mentions if name.startswith("acct_")})
    erased = {each.id for each in await archive.erased.find({"_id": {"$in": names}})}
    ids = {"_id": {"$in": [letter.id for letter in letters]}}
    stored = await archive.letters.aggregate([{"$match": ids}, {"$project": {"_id": 1}}])
    known = {each["_id"] for each in stored}
    new, reopened = [], []
    for letter in letters:
        if concerns_only(letter, erased):
            continue
        await _store_large_body(archive, letter)
        if letter.id in known:
            reopened.append(_reopen_update(letter))
        else:
            known.add(letter.id)
            new.append(
                UpdateOne({"_id": letter.id}, {"$setOnInsert": letter.to_document()}, upsert=True)
            )
    await archive.letters.bulk(new)
    await archive.letters.bulk(reopened)


def concerns_only(letter: DeadLetter, names: set[str]) -> bool:
    """False if it also names another account, as a usage report does. That account needs it."""
    accounts = {name for name in letter.mentions if name.startswith("acct_")}
    return not names.isdisjoint(letter.mentions) and accounts <= names


async def _store_large_body(archive: Archive, letter: DeadLetter) -> None:
    for number, start in enumerate(range(_INLINE_BYTES, len(letter.body), _PART_BYTES)):
        content = letter.body[start : start + _PART_BYTES]
        part = BodyPart(id=f"{letter.id}|{number:04}", letter_id=letter.id, content=content)
        await archive.parts.save(part)
        letter.overflows = True
    letter.body = letter.body[:_INLINE_BYTES]


def _reopen_update(letter: DeadLetter) -> UpdateOne:
    latest = letter.model_dump(include={"group", "error", "traceback", "died_at"})
    steps = [step.model_dump() for step in letter.history]
    change = {
        "$set": latest
        | {"state": State.open.value, "collected_at": clock.now(), "forget_at": None},
        "$inc": {"deaths": 1},
        "$push": {
            "receipts": {"$each": letter.receipts, "$slice": -_MAX_RECEIPTS},
            "history": {"$each": steps, "$slice": -parser.MAX_HISTORY_ENTRIES},
        },
    }
    return UpdateOne({"_id": letter.id, "receipts": {"$ne": letter.receipts[0]}}, change)
