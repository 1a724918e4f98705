"""What the operator's tools store."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel
from pymongo import IndexModel

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_ops.dead_letters.selection import State

Verb = Literal["replay", "discard", "restore", "erase"]


class HistoryEntry(BaseModel):
    """A failed attempt, or what an operator did."""

    time: datetime
    what: str
    by: str | None = None
    detail: str | None = None


class DeadLetter(Record):
    """Its id is a digest of its queue and its body, so one that fails again is the same letter."""

    COLLECTION = "dead_letters"
    INDEXES = (
        IndexModel([("state", 1), ("collected_at", 1), ("_id", 1)]),
        IndexModel([("state", 1), ("group", 1), ("died_at", 1)]),
        IndexModel([("state", 1), ("group", 1), ("collected_at", 1), ("_id", 1)]),
        IndexModel([("state", 1), ("queue", 1)]),
        IndexModel("message_id"),
        IndexModel("mentions"),
        expiring("forget_at"),
    )

    state: State = State.open
    queue: str
    type: str
    message_id: str | None
    correlation_id: str | None
    group: str  # a digest of the queue, the type and the kind of error
    error: str
    traceback: str | None
    mentions: list[str]  # the account ids, email addresses and Stripe customers in it
    died_at: datetime
    collected_at: datetime
    deaths: int = 1  # how many times it was dead-lettered
    receipts: list[str]  # digests of the latest failures, to recognise one delivered twice
    history: list[HistoryEntry]
    body: bytes
    overflows: bool = False  # the rest of the body is in parts
    forget_at: datetime | None = None  # never while it is open


class BodyPart(Record):
    """A piece of a body that is too large for its letter. Its id is LETTER|NUMBER."""

    COLLECTION = "dead_letter_parts"
    INDEXES = (IndexModel("letter_id"), expiring("forget_at"))

    letter_id: str
    content: bytes
    forget_at: datetime | None = None


class Action(Record):
    """The audit trail. An entry is written before its work begins, and counts it as it goes."""

    COLLECTION = "actions"
    INDEXES = (IndexModel("account", sparse=True), expiring("forget_at"))

    time: datetime
    verb: Verb
    operator: str
    selection: str
    account: str | None = None  # apart from the rest, so that an erasure can take it out
    reason: str | None = None
    chosen: int
    done: int = 0
    finished: bool = False
    forget_at: datetime


class ErasedAccount(Record):
    """Its id is a deleted account's. A letter about it alone, if one comes late, is dropped."""

    COLLECTION = "erased"
    INDEXES = (expiring("forget_at"),)

    forget_at: datetime
