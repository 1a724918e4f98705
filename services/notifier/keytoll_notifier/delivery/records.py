"""What is remembered of each mail, so that it goes once and a retry sends the same words."""

from contextlib import suppress
from datetime import datetime, timedelta

from pymongo import IndexModel

from keytoll_chassis import clock
from keytoll_chassis.sealing import Sealer, SealError
from keytoll_chassis.storage.mongo import Database, Record, expiring
from keytoll_chassis.storage.store import Store
from keytoll_contracts.notifier import Mail
from keytoll_notifier.composing.emails import Email
from keytoll_notifier.delivery.rules import OVERTAKEN_BY, OVERTAKING, is_outdated

_KEPT_FOR = timedelta(days=30)  # longer than a message's retries and any likely replay
_HISTORY_KEPT_FOR = timedelta(days=366)
_PURPOSE = "letter"  # part of each stored seal


class Mailing(Record):
    """Its id is the message's. A sent one holds nothing of the mail.

    One whose id is erased:ACCOUNT marks a deleted account, so that its late messages send nothing.
    """

    COLLECTION = "mailings"
    INDEXES = (expiring("expires_at"), IndexModel("account_id"))

    account_id: str | None = None
    sent_at: datetime | None = None
    sealed_letter: str | None = None
    expires_at: datetime


class MailingRepository:
    def __init__(self, store: Store | Database, sealer: Sealer) -> None:
        self._records = store.collection(Mailing)
        self._sealer = sealer

    async def find(self, message_id: str) -> Mailing | None:
        return await self._records.get(message_id)

    def email_in(self, mailing: Mailing | None) -> Email | None:
        if mailing and mailing.sealed_letter:
            with suppress(SealError):  # its secret was retired, so the mail is written anew
                return Email.model_validate_json(self._sealer.open(mailing.sealed_letter, _PURPOSE))
        return None

    async def keep(self, message_id: str, email: Email, mail: Mail) -> None:
        draft = {
            "account_id": mail.account_id,
            "sealed_letter": self._sealer.seal(email.model_dump_json(), _PURPOSE),
            "expires_at": mail.not_after or clock.now() + _KEPT_FOR,
        }
        # A replica that was frozen could come late, and must not turn a sent mail into a draft.
        await self._records.update(
            {"_id": message_id, "sent_at": None}, {"$set": draft}, upsert=True
        )

    async def discard(self, message_id: str) -> None:
        await self._records.delete({"_id": message_id, "sent_at": None})

    async def mark_sent(self, message_id: str) -> None:
        now = clock.now()
        await self._records.save(Mailing(id=message_id, sent_at=now, expires_at=now + _KEPT_FOR))

    async def erase(self, account_id: str) -> None:
        await self._records.save(
            Mailing(id=f"erased:{account_id}", expires_at=clock.now() + _KEPT_FOR)
        )
        await self._records.delete({"account_id": account_id})

    async def is_erased(self, account_id: str | None) -> bool:
        return bool(account_id and await self._records.get(f"erased:{account_id}"))


class LatestNotices(Record):
    """Its id is the account's."""

    COLLECTION = "latest_notices"
    INDEXES = (expiring("expires_at"),)

    times: dict[str, datetime]  # by template
    expires_at: datetime


class LatestNoticesRepository:
    def __init__(self, store: Store | Database) -> None:
        self._records = store.collection(LatestNotices)

    async def outdates(self, mail: Mail, time: datetime) -> bool:
        if mail.template not in OVERTAKEN_BY or mail.account_id is None:
            return False
        latest = await self._records.get(mail.account_id)
        return is_outdated(mail, time, latest.times if latest else {}, clock.now())

    async def record_sent(self, mail: Mail, time: datetime) -> None:
        if mail.template in OVERTAKING and mail.account_id:
            change = {
                "$max": {
                    f"times.{mail.template}": time,
                    "expires_at": clock.now() + _HISTORY_KEPT_FOR,
                }
            }
            await self._records.update({"_id": mail.account_id}, change, upsert=True)

    async def erase(self, account_id: str) -> None:
        await self._records.delete({"_id": account_id})
