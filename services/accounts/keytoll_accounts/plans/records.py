"""The plan that each tier last had."""

from collections.abc import Sequence

from pydantic import BaseModel, JsonValue

from keytoll_chassis.storage.mongo import Record
from keytoll_chassis.storage.store import Store
from keytoll_contracts.access import Limits


class Plan(BaseModel):
    limits: Limits = Limits()
    entitlements: dict[str, JsonValue] = {}


class TierPlan(Record):
    """Its id is a tier. It is the plan that keytoll.toml last gave for that tier."""

    COLLECTION = "plans"

    plan: Plan


class TierPlanRepository:
    def __init__(self, store: Store) -> None:
        self._records = store.collection(TierPlan)

    async def other_than(self, tiers: Sequence[str]) -> dict[str, Plan]:
        found = await self._records.find({"_id": {"$nin": tiers}})
        return {record.id: record.plan for record in found}

    async def save(self, tier: str, plan: Plan) -> None:
        await self._records.save(TierPlan(id=tier, plan=plan))
