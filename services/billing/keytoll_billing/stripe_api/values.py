"""Reading the SDK's times and references."""

from datetime import UTC, datetime

import stripe


def moment(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def optional_moment(seconds: int | None) -> datetime | None:
    return moment(seconds) if seconds else None


def id_of(reference: str | stripe.StripeObject | None) -> str:
    """Stripe gives a reference as an id, or as the whole object."""
    assert reference is not None
    return reference if isinstance(reference, str) else str(reference["id"])


def optional_id(reference: str | stripe.StripeObject | None) -> str | None:
    return None if reference is None else id_of(reference)
