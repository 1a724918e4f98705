"""The metadata by which Keytoll knows its own objects among the seller's others."""

from typing import Any

import stripe
from pydantic import TypeAdapter, ValidationError

from keytoll_billing.stripe_api.models import Order
from keytoll_contracts.subscription import Origin

ACCOUNT = "keytoll_account"
DEFERRED_PRICE = "keytoll_deferred_price"
ENTRY = "keytoll_entry"
ORDER = "keytoll_order"
OURS = "keytoll"
PACK = "keytoll_pack"
PLANNED_PRICE = "keytoll_price"
PORTAL = "keytoll_portal"
RESTORING = "keytoll_restoring"
SETTINGS = "keytoll_settings"
TIER = "keytoll_tier"

_WAYS = ("emailed_checkout", "checkout", "card_signup")
_ORDERS = TypeAdapter(Order)


def read(marked: stripe.StripeObject, name: str) -> str | None:
    metadata: Any = getattr(marked, "metadata", None)
    if not metadata:
        return None
    return metadata.to_dict().get(name) or None


def lookup_key(tier: str) -> str:
    return f"keytoll_{tier}"


def pack_lookup_key(pack: str) -> str:
    return f"keytoll-pack-{pack}"  # which no tier's name can make


def of_order(order: Order) -> dict[str, str]:
    """All that it takes to grant the pack, should a restore lose billing's record of it."""
    return {OURS: "pack", ACCOUNT: order.account_id, ORDER: _ORDERS.dump_json(order).decode()}


def order_of(invoice: stripe.Invoice) -> Order | None:
    try:
        return _ORDERS.validate_json(read(invoice, ORDER) or "")
    except ValidationError:
        return None


def of_purchase(account_id: str, origin: Origin) -> dict[str, str]:
    given = {f"keytoll_{name}": value for name, value in origin.model_dump().items()}
    return {ACCOUNT: account_id} | {name: value[:500] for name, value in given.items() if value}


def origin_of(subscription: stripe.Subscription) -> Origin:
    found = {name: read(subscription, f"keytoll_{name}") for name in Origin.model_fields}
    return Origin.model_validate(found) if found["via"] in _WAYS else Origin()
