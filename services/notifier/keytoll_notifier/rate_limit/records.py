"""When the next mail may go. All replicas share it."""

from datetime import datetime

from keytoll_chassis.storage.mongo import Record


class NextTurn(Record):
    COLLECTION = "pace"

    at: datetime
