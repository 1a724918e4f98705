"""The last step of billing's decision, which accounts repeats when an operator changes something.

An operator's change therefore holds at once, even while billing or Stripe is down.
"""

from typing import NamedTuple

from keytoll_contracts.access import Status
from keytoll_contracts.subscription import Subscription


class Access(NamedTuple):
    tier: str
    status: Status


def access_of(
    subscription: Subscription | None, assigned_tier: str | None, suspended: bool
) -> Access | None:
    """A suspension outranks an assigned tier, which outranks Stripe. None if there is no tier."""
    if assigned_tier:
        access = Access(assigned_tier, "active")
    elif subscription:
        access = Access(subscription.tier, subscription.status)
    else:
        return None
    return Access(access.tier, "suspended") if suspended else access
