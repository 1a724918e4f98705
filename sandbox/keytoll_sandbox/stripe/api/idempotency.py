"""The first answer under an idempotency key is the only one, for 24 hours."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Json, Store

_LIFETIME = 24 * 3600


@dataclass(frozen=True)
class Answer:
    status: int
    body: Json
    replayed: bool = False


class Idempotency:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._in_flight: set[str] = set()

    @contextmanager
    def holding(self, key: str | None) -> Iterator[None]:
        if key is None:
            yield
            return
        if len(key) > 255:
            raise ApiError("An idempotency key can have up to 255 characters.")
        if key in self._in_flight:
            raise ApiError(
                f"There is currently another in-progress request using this idempotency key: {key}",
                status=409,
                code="idempotency_key_in_use",
            )
        self._in_flight.add(key)
        try:
            yield
        finally:
            self._in_flight.discard(key)

    def recall(self, key: str | None, request: str) -> Answer | None:
        row = self._store.db.execute(
            "SELECT request, status, body FROM answers WHERE key = ? AND created > ?",
            (key, now() - _LIFETIME),
        ).fetchone()
        if row and row[0] != request:
            raise ApiError(
                "Keys for idempotent requests can only be used with the same endpoint and"
                f" parameters they were first used with. Try using a key other than '{key}'.",
                kind="idempotency_error",
            )
        return Answer(row[1], json.loads(row[2]), replayed=True) if row else None

    def remember(self, key: str | None, request: str, answer: Answer) -> None:
        if key is not None:
            self._store.db.execute(
                "REPLACE INTO answers VALUES (?, ?, ?, ?, ?)",
                (key, request, answer.status, json.dumps(answer.body), now()),
            )


def forget_all(store: Store) -> None:
    store.db.execute("DELETE FROM answers")
