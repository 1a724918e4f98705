"""Every mail that was accepted, kept in a file of JSON lines."""

import contextlib
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import uuid4

from pydantic import BaseModel, Field, ValidationError

IDEMPOTENCY_WINDOW = timedelta(hours=24)


class Message(BaseModel):
    """One recipient's copy."""

    to: str
    subject: str
    text: str | None
    html: str | None


class Delivery(BaseModel):
    id: str = Field(default_factory=lambda: str(uuid4()))
    at: datetime = Field(default_factory=lambda: datetime.now(UTC))
    idempotency_key: str | None
    payload_digest: str
    messages: list[Message]


class Inbox:
    def __init__(self, directory: Path) -> None:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._file = directory / "inbox.jsonl"
        self._file.touch(mode=0o600)
        self._messages: list[Message] = []
        self._by_key: dict[str, Delivery] = {}
        for line in self._file.read_bytes().split(b"\n"):
            # A line that a kill cut short was never acknowledged, so its sender will retry.
            with contextlib.suppress(ValidationError):
                self._remember(Delivery.model_validate_json(line))

    def add(self, delivery: Delivery) -> None:
        with self._file.open("a", encoding="utf-8") as file:
            # The newline comes first, in case a crash left the previous line unfinished.
            file.write("\n" + delivery.model_dump_json())
        self._remember(delivery)

    def sent_with(self, idempotency_key: str) -> Delivery | None:
        delivery = self._by_key.get(idempotency_key)
        if delivery and datetime.now(UTC) - delivery.at < IDEMPOTENCY_WINDOW:
            return delivery
        return None

    def messages(self, to: str = "") -> list[Message]:
        return [each for each in self._messages if not to or each.to.lower() == to.lower()]

    def _remember(self, delivery: Delivery) -> None:
        self._messages += delivery.messages
        if delivery.idempotency_key:
            self._by_key[delivery.idempotency_key] = delivery
