"""What a call is charged, and how the client is told."""

from typing import NamedTuple

from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.proxy.answer import Answer

COST_HEADER = b"x-keytoll-cost"
ESTIMATED_HEADER = b"x-keytoll-cost-estimated"


class Charge(NamedTuple):
    units: int
    estimated: bool = False


def is_stated(charge: Charge | None, answer: Answer) -> bool:
    """Whether the upstream's headers say just what `stating` would."""
    fields = answer.fields
    if charge is None or charge.estimated or ESTIMATED_HEADER in fields:
        return False
    return fields.get(COST_HEADER) == b"%d" % charge.units and len(fields) == len(answer.headers)


def stating(charge: Charge | None, headers: RawHeaders) -> RawHeaders:
    """The headers with the gate's word on the cost, if it has one, in place of the upstream's."""
    headers = [header for header in headers if header[0] not in (COST_HEADER, ESTIMATED_HEADER)]
    if charge is not None:
        headers.append((COST_HEADER, b"%d" % charge.units))
        if charge.estimated:
            headers.append((ESTIMATED_HEADER, b"true"))
    return headers
