"""API keys, and the digests of those that were erased."""

from datetime import datetime

from pymongo import IndexModel

from keytoll_accounts.accounts.records import NEVER
from keytoll_chassis.storage.mongo import Record


class Key(Record):
    COLLECTION = "keys"
    INDEXES = (
        IndexModel("digests", unique=True),
        IndexModel([("account_id", 1), ("_id", -1)]),
        IndexModel([("account_id", 1), ("ends_at", 1)]),
        IndexModel("ends_at"),
    )

    account_id: str
    digests: list[str]
    prefix: str
    sealed: str | None = None  # only while a viewable key is live
    name: str | None = None
    scopes: list[str] | None = None
    unproven: bool = False
    version: int = 1
    created_at: datetime
    expires_at: datetime | None = None
    grace_until: datetime | None = None
    revoked_at: datetime | None = None
    ends_at: datetime = NEVER  # the earliest of the three above, for the index
    ended_by: str | None = None  # the request that rotated or revoked it, and may be retried
    last_used_at: datetime | None = None


class ErasedKey(Record):
    """Its id is a digest of a deleted account's key, which no import may bring back."""

    COLLECTION = "erased_keys"

    erased_at: datetime
