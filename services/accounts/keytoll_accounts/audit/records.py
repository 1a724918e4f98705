"""The stored audit trail."""

from datetime import datetime

from pymongo import IndexModel

from keytoll_chassis.storage.mongo import Record, expiring


class AuditRecord(Record):
    COLLECTION = "audit"
    INDEXES = (IndexModel([("account_id", 1), ("_id", -1)]), expiring("expires_at"))

    account_id: str
    time: datetime
    action: str
    actor: str
    client: str | None = None
    request_id: str | None = None
    details: dict[str, str | int | bool | None] = {}
    expires_at: datetime
