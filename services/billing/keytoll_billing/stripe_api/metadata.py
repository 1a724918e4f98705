"""The metadata by which Keytoll knows its own objects among the seller's others."""

from typing import Any

import stripe

from keytoll_contracts.subscription import Origin

ACCOUNT = "keytoll_account"
DEFERRED_PRICE = "keytoll_deferred_price"
ENTRY = "keytoll_entry"
OURS = "keytoll"
PLANNED_PRICE = "keytoll_price"
PORTAL = "keytoll_portal"
RESTORING = "keytoll_restoring"
SETTINGS = "keytoll_settings"
TIER = "keytoll_tier"

_WAYS = ("emailed_checkout", "checkout", "card_signup")


def read(marked: stripe.StripeObject, name: str) -> str | None:
    metadata: Any = getattr(marked, "metadata", None)
    if not metadata:
        return None
    return metadata.to_dict().get(name) or None


def lookup_key(tier: str) -> str:
    return f"keytoll_{tier}"


def of_purchase(account_id: str, origin: Origin) -> dict[str, str]:
    given = {f"keytoll_{name}": value for name, value in origin.model_dump().items()}
    return {ACCOUNT: account_id} | {name: value[:500] for name, value in given.items() if value}


def origin_of(subscription: stripe.Subscription) -> Origin:
    found = {name: read(subscription, f"keytoll_{name}") for name in Origin.model_fields}
    return Origin.model_validate(found) if found["via"] in _WAYS else Origin()
