"""What each tier gives, also after the seller has removed it from keytoll.toml."""

from keytoll_accounts.plans.records import Plan, TierPlanRepository
from keytoll_chassis.config import Config
from keytoll_contracts.access import Limits

# A tier that is missing here may be new, and known to a replica that started later.
RELOAD_SECONDS = 10


class Plans:
    def __init__(self, config: Config) -> None:
        self.prorate_quota = config.billing.prorate_quota
        self.free_tiers = config.free_tiers
        self.digest = config.plans_digest
        self.fallback = _fallback(config)
        self._configured = {
            name: Plan(limits=tier.limits, entitlements=tier.entitlements)
            for name, tier in config.tiers.items()
        }
        self._removed: dict[str, Plan] = {}

    def known(self, tier: str) -> Plan | None:
        return self._configured.get(tier) or self._removed.get(tier)

    async def store(self, records: TierPlanRepository) -> None:
        for name, plan in self._configured.items():
            await records.save(name, plan)

    async def load_removed(self, records: TierPlanRepository) -> None:
        self._removed = await records.other_than(list(self._configured))


def _fallback(config: Config) -> Plan:
    """For a tier that was never known: the limits of the cheapest tier that has any.

    It has no overage price, as the customer never agreed to that one.
    """
    limited = [tier for tier in config.tiers.values() if tier.limits != Limits()]
    if not limited:
        return Plan()
    cheapest = min(limited, key=lambda tier: tier.price)
    return Plan(
        limits=Limits.model_validate(cheapest.limits.model_dump(exclude={"overage_micros"}))
    )
