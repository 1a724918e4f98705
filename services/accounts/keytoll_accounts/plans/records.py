"""The plan that each tier last had."""

from pydantic import BaseModel, JsonValue

from keytoll_chassis.storage.mongo import Record
from keytoll_contracts.access import Limits


class Plan(BaseModel):
    limits: Limits = Limits()
    entitlements: dict[str, JsonValue] = {}


class TierPlan(Record):
    """Its id is a tier. It is the plan that keytoll.toml last gave for that tier."""

    COLLECTION = "plans"

    plan: Plan
