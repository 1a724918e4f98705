"""Checkouts, and the cards that signups have used."""

from contextlib import suppress
from datetime import datetime
from typing import Literal

from pymongo import IndexModel
from pymongo.errors import DuplicateKeyError

from keytoll_chassis.storage.mongo import Record, expiring
from keytoll_chassis.storage.store import Store

CheckoutState = Literal["open", "paying", "completed", "expired"]


class Checkout(Record):
    COLLECTION = "checkouts"
    INDEXES = (IndexModel("account_id"), IndexModel("stripe_id"), expiring("forget_at"))

    account_id: str
    emailed: bool
    asked_at: datetime | None = None
    stripe_id: str | None  # none if it led to the portal
    state: CheckoutState = "open"
    expires_at: datetime
    forget_at: datetime


class SignupClaim(Record):
    """A card, by its fingerprint, or a SetupIntent, that belongs to one signup."""

    COLLECTION = "claims"
    INDEXES = (IndexModel("account_id"),)

    account_id: str
    signup_id: str
    done: bool = False


class CheckoutRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(Checkout)

    async def get(self, checkout_id: str) -> Checkout | None:
        return await self._records.get(checkout_id)

    async def of_account(self, account_id: str) -> list[Checkout]:
        return await self._records.find({"account_id": account_id})

    async def has_later(self, checkout: Checkout) -> bool:
        later: dict[str, object] = {
            "account_id": checkout.account_id,
            "emailed": checkout.emailed,
            "state": "open",
            "asked_at": {"$gt": checkout.asked_at},
        }
        if not checkout.emailed:  # by mail, one that led to the portal must count like any other
            later["stripe_id"] = {"$ne": None}
        return await self._records.find_one(later) is not None

    async def has_unexpired(self, account_id: str, now: datetime) -> bool:
        query = {"account_id": account_id, "state": "open", "expires_at": {"$gt": now}}
        return await self._records.find_one(query) is not None

    async def insert(self, checkout: Checkout) -> None:
        await self._records.insert(checkout)

    async def complete(self, checkout_id: str, account_id: str) -> None:
        query = {"_id": checkout_id, "account_id": account_id}
        await self._records.update(query, {"$set": {"state": "completed"}})

    async def set_unless_completed(self, checkout_id: str, state: CheckoutState) -> None:
        query = {"_id": checkout_id, "state": {"$ne": "completed"}}
        await self._records.update(query, {"$set": {"state": state}})

    async def expire_open(self, account_id: str, only_emailed: bool = False) -> None:
        query: dict[str, object] = {"account_id": account_id, "state": "open"}
        if only_emailed:
            query["emailed"] = True
        await self._records.update_all(query, {"$set": {"state": "expired"}})

    async def expire_session(self, stripe_id: str) -> None:
        """Not an emailed one: its poll would tell it from one that led to the portal."""
        query = {"stripe_id": stripe_id, "emailed": False, "state": "open"}
        await self._records.update(query, {"$set": {"state": "expired"}})

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})


class ClaimRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(SignupClaim)

    async def get(self, claim_id: str) -> SignupClaim | None:
        return await self._records.get(claim_id)

    async def of_account(self, account_id: str) -> list[SignupClaim]:
        return await self._records.find({"account_id": account_id})

    async def take(self, claim: SignupClaim) -> bool:
        """False if another account has it."""
        with suppress(DuplicateKeyError):
            await self._records.insert(claim)
        stored = await self.get(claim.id)
        return stored is not None and stored.account_id == claim.account_id

    async def save(self, claim: SignupClaim) -> None:
        await self._records.save(claim)

    async def delete(self, claim_id: str) -> None:
        await self._records.delete({"_id": claim_id})

    async def delete_of_account(self, account_id: str) -> None:
        await self._records.delete({"account_id": account_id})
