"""Requests to the services, with errors that tell an operator which service failed."""

from typing import TYPE_CHECKING, TypeVar

from keytoll_chassis.errors import Refused, Unavailable
from keytoll_contracts.access import Grants
from keytoll_contracts.base import Model, Request
from keytoll_contracts.gateway import ApplyGrants

if TYPE_CHECKING:
    from keytoll_chassis.messaging.bus import Bus

R = TypeVar("R", bound=Model)


async def ask(bus: "Bus", request: Request[R]) -> R:
    service = request.owner()
    try:
        return await bus.request(request)
    except Unavailable as error:
        raise Unavailable(f"The {service} service did not answer. {error}") from None
    except Refused as refused:
        if refused.refusal.message or refused.code not in ("service_unavailable", "internal_error"):
            raise
        raise Unavailable(f"The {service} service failed. Its log has the cause.") from None


async def enforce(bus: "Bus", grants: Grants, what_is_stored: str) -> None:
    """Returns once every gateway process obeys the grants."""
    try:
        await bus.request(ApplyGrants(grants=grants))
    except Refused:
        raise Unavailable(
            f"{what_is_stored}, but no gateway has confirmed it, so the gate may go on as before. "
            "Check the gateway and Redis, and run this again."
        ) from None
