"""Handling a message once: by its id, or by the Idempotency-Key of the caller behind it."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime, timedelta

from pymongo.errors import DuplicateKeyError, PyMongoError

from keytoll_chassis import clock, context
from keytoll_chassis.errors import Refused, Unavailable
from keytoll_chassis.messaging.handlers import Dispatch, Handler, as_reply
from keytoll_chassis.sealing import Sealer
from keytoll_chassis.storage.mongo import Record, expiring, is_outage
from keytoll_chassis.storage.store import Store
from keytoll_contracts.base import Message, Model, Refusal, Reply
from keytoll_contracts.errors import ErrorCode

# Raises Refused if this caller may no longer have the reply.
ReplayGuard = Callable[[Message, Reply], Awaitable[None]]

_KEEP_MESSAGE_ID = timedelta(days=30)  # longer than its retries and any likely replay
_KEEP_REQUEST_ID = timedelta(hours=1)


class IdempotencyRecord(Record):
    COLLECTION = "outcomes"
    INDEXES = (expiring("expires_at"),)

    fingerprint: str | None
    sealed_reply: str | None
    expires_at: datetime


def idempotency_ids() -> list[str]:
    """What the running message is known by. A retry of the same request has the same ids."""
    envelope = context.envelope()
    return envelope.idempotency.ids if envelope.idempotency else [envelope.id]


class IdempotencyStore:
    def __init__(self, store: Store, sealer: Sealer, idempotency_seconds: float) -> None:
        self._store = store
        self._records = store.collection(IdempotencyRecord)
        self._sealer = sealer
        self._keep_idempotent = timedelta(seconds=idempotency_seconds)

    async def record(self, result: Model | None) -> None:
        """For a handler that is not atomic: records its reply in the transaction that it runs."""
        await self._save(as_reply(result))

    async def record_provisional(self, refused: Refused) -> None:
        """Before a step that must not run twice: the reply, unless `record` follows."""
        await self._save(Reply(refusal=refused.refusal))

    async def stored_reply(self) -> Reply | None:
        """What another delivery or try of this request has recorded.

        Ask while holding what the request changes: an outage can let two tries overlap.
        """
        return await self._earlier()

    def dispatcher(
        self, app: object, handlers: dict[type[Message], Handler], guard: ReplayGuard | None = None
    ) -> Dispatch:
        async def once(handler: Handler, message: Message) -> Reply:
            earlier = await self._earlier()
            if earlier:
                if guard and context.envelope().idempotency:
                    await guard(message, earlier)
                return earlier
            reply = as_reply(await handler.run(app, message))
            await self._save(reply)
            return reply

        async def decide(message: Message) -> Reply:
            handler = handlers[type(message)]
            idempotency = context.envelope().idempotency
            try:
                if handler.atomic:
                    return await self._store.transact(lambda: once(handler, message))
                if idempotency:
                    # The first try may still be running, though its caller has given up.
                    async with self._store.leases.hold(f"outcome|{idempotency.ids[0]}"):
                        return await once(handler, message)
                return as_reply(await handler.run(app, message))
            except Refused as refused:
                if idempotency and refused.code.is_final:
                    await self._record_refusal(refused)
                raise

        async def dispatch(message: Message) -> Reply:
            try:
                return await decide(message)
            except PyMongoError as error:
                if is_outage(error):
                    raise Unavailable(f"MongoDB: {str(error)[:200]}") from error
                raise

        return dispatch

    async def _earlier(self) -> Reply | None:
        query = {"_id": {"$in": idempotency_ids()}, "expires_at": {"$gt": clock.now()}}
        record = await self._records.find_one(query)
        if record is None:
            return None
        if record.sealed_reply is None:
            return Reply()
        reply = Reply.model_validate_json(self._sealer.open(record.sealed_reply, "outcome"))
        idempotency = context.envelope().idempotency
        if idempotency is None:
            return reply
        if record.fingerprint not in idempotency.fingerprints:
            return Reply(refusal=Refusal(code=ErrorCode.IDEMPOTENCY_KEY_REUSED))
        return reply.model_copy(update={"replayed": True})

    def _new_record(self, reply: Reply) -> IdempotencyRecord:
        envelope = context.envelope()
        if envelope.idempotency:
            keep = self._keep_idempotent
        else:
            keep = _KEEP_REQUEST_ID if envelope.deadline else _KEEP_MESSAGE_ID
        return IdempotencyRecord(
            id=idempotency_ids()[0],
            fingerprint=envelope.idempotency.fingerprints[0] if envelope.idempotency else None,
            sealed_reply=(
                self._sealer.seal(reply.model_dump_json(), "outcome") if envelope.deadline else None
            ),
            expires_at=clock.now() + keep,
        )

    async def _save(self, reply: Reply) -> None:
        record = self._new_record(reply)
        for record_id in idempotency_ids():
            await self._records.save(record.model_copy(update={"id": record_id}))

    async def _record_refusal(self, refused: Refused) -> None:
        record = self._new_record(Reply(refusal=refused.refusal))
        with suppress(DuplicateKeyError):  # the first outcome stands
            for record_id in idempotency_ids():
                await self._records.insert(record.model_copy(update={"id": record_id}))
