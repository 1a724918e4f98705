"""The cost that the seller's API states in X-Keytoll-Cost."""

from typing import Literal, NamedTuple

from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.metering.charge import COST_HEADER

_MAX_DIGITS = 20


class StatedCost(NamedTuple):
    units: int
    mistake: Literal["nonsense", "above_max_cost"] | None = None


def read_stated_cost(headers: RawHeaders, cost: int, max_cost: int) -> StatedCost | None:
    """What to charge for these headers or trailers. None if they state nothing."""
    values = {value.strip() for name, value in headers if name == COST_HEADER}
    if not values:
        return None
    value = values.pop()
    if values or not value.isdigit():
        return StatedCost(cost, "nonsense")
    digits = value.lstrip(b"0") or b"0"
    if len(digits) > _MAX_DIGITS or int(digits) > max_cost:
        return StatedCost(max_cost, "above_max_cost")
    return StatedCost(int(digits))
