"""Sign-in links and sessions."""

from datetime import datetime

from pymongo import IndexModel

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_chassis.storage.store import Store
from keytoll_contracts.sign_in import Destination


class SignInToken(Record):
    """Its id is the token's digest."""

    COLLECTION = "sign_in_tokens"
    INDEXES = (expiring("expires_at"), IndexModel("account_id"))

    account_id: str
    destination: Destination
    expires_at: datetime


class Session(Record):
    """Its id is the token's digest."""

    COLLECTION = "sessions"
    INDEXES = (expiring("expires_at"), IndexModel("account_id"))

    account_id: str
    expires_at: datetime


class TokenRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(SignInToken)

    async def get_unexpired(self, digest: str, now: datetime) -> SignInToken | None:
        return await self._records.find_one({"_id": digest, "expires_at": {"$gt": now}})

    async def insert(self, token: SignInToken) -> None:
        await self._records.insert(token)

    async def delete(self, digest: str) -> None:
        await self._records.delete({"_id": digest})

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})


class SessionRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(Session)

    async def get_unexpired(self, digest: str, now: datetime) -> Session | None:
        return await self._records.find_one({"_id": digest, "expires_at": {"$gt": now}})

    async def of_account(self, account_id: str, limit: int) -> list[Session]:
        return await self._records.find({"account_id": account_id}, limit=limit)

    async def insert(self, session: Session) -> None:
        await self._records.insert(session)

    async def delete(self, digest: str) -> None:
        await self._records.delete({"_id": digest})

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})
