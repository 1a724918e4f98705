"""Which mails have been sent, so that they are not sent too often."""

from datetime import datetime

from keytoll_chassis.storage.mongo import Record, expiring


class SentNotice(Record):
    """Its id is ACCOUNT|OCCASION, for a mail that goes once, or a few times, for each occasion."""

    COLLECTION = "notices"
    INDEXES = (expiring("expires_at"),)

    count: int = 1
    expires_at: datetime
    limit: int | None = None  # of a quota's mail: the largest quota that one was sent for
    mails: int = 1
