"""Which tiers would help an account that has reached a quota, and whether it can buy them."""

from typing import Literal

from keytoll_catalog.plans import Catalog, Tier
from keytoll_contracts.access import PlanChanges

Quota = Literal["day", "month"]


def larger_tiers(
    catalog: Catalog, present: str, quota: Quota, calls: int | None, count_overage: bool = True
) -> list[str]:
    """Those on sale that allow more than `calls` at once. A downgrade waits for the period's end.

    With `count_overage`, a tier that sells calls past its monthly quota allows more too.
    """
    return [
        name
        for name in catalog.self_serve_tiers
        if name != present
        and not catalog.is_downgrade(present, name)
        and _allows_more(catalog.tiers[name], quota, calls or 0, count_overage)
    ]


def _allows_more(tier: Tier, quota: Quota, calls: int, count_overage: bool) -> bool:
    if quota == "day":
        return tier.daily_calls is None or tier.daily_calls > calls
    if count_overage and tier.overage:
        return True
    return tier.monthly_calls is None or tier.monthly_calls > calls


def can_move_to_any(
    catalog: Catalog, tiers: list[str], subscribed: bool, plan_changes: PlanChanges
) -> bool:
    """A subscriber changes its subscription, and any other account needs a checkout."""
    if subscribed:
        return bool(tiers) and plan_changes != "none"
    return any(name in catalog.checkout_tiers for name in tiers)
