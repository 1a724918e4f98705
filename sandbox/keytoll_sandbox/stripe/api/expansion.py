"""The `expand` parameter."""

import copy
from typing import Any

from keytoll_sandbox.stripe.account import Account, tombstone
from keytoll_sandbox.stripe.api.keys import ApiKey
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.shapes import list_of
from keytoll_sandbox.stripe.store import Json

_MAX_DEPTH = 4
_PORTAL_PRODUCTS = ["features", "subscription_update", "products"]
_KINDS = {
    "configuration": "billing_portal.configuration",
    "charge": "charge",
    "coupon": "coupon",
    "customer": "customer",
    "default_payment_method": "payment_method",
    "default_price": "price",
    "default_source": "source",
    "discount": "discount",
    "discounts": "discount",
    "invoice": "invoice",
    "latest_charge": "charge",
    "latest_invoice": "invoice",
    "payment_intent": "payment_intent",
    "payment_method": "payment_method",
    "pending_setup_intent": "setup_intent",
    "price": "price",
    "product": "product",
    "schedule": "subscription_schedule",
    "setup_intent": "setup_intent",
    "subscription": "subscription",
}


def expand(account: Account, key: ApiKey, shown: Json, paths: list[str]) -> Json:
    for path in paths:
        steps = path.split(".")
        if len(steps) > _MAX_DEPTH:
            raise ApiError(f"You cannot expand more than 4 levels of a property: {path}")
        _walk(account, key, shown, steps, path)
    return shown


def _walk(account: Account, key: ApiKey, node: Any, steps: list[str], path: str) -> None:
    if isinstance(node, list):
        for entry in node:
            _walk(account, key, entry, steps, path)
        return
    if node is None or not steps or (isinstance(node, dict) and node.get("deleted")):
        return
    field, rest = steps[0], steps[1:]
    is_object = isinstance(node, dict)
    included = is_object and _include(account, node, steps)
    expandable = included or field in _KINDS or rest
    if not is_object or not expandable or field not in node:
        raise ApiError(
            f"This property cannot be expanded ({path}), or the stand-in does not model it.",
            param="expand",
        )
    if field in _KINDS:
        key.require_expansion(_KINDS[field])
        node[field] = _load(account, _KINDS[field], node[field])
    if steps != _PORTAL_PRODUCTS:
        _walk(account, key, node[field], rest, path)


def _load(account: Account, kind: str, value: Any) -> Any:
    """Replaces an id, or each id in a list, with its object."""
    if isinstance(value, list):
        return [_load(account, kind, entry) for entry in value]
    if not isinstance(value, str):
        return value
    record = account.store.load(kind, value)
    if record is None:
        return value
    if record.get("_gone"):
        return tombstone(record)
    return account.show(record)


def _include(account: Account, node: Json, steps: list[str]) -> bool:
    """Adds a field that Stripe leaves out unless it is asked for."""
    kind, field = node.get("object"), steps[0]
    if kind == "billing_portal.configuration" and steps == _PORTAL_PRODUCTS:
        products = account.get(kind, node["id"])["_products"]
        node["features"]["subscription_update"]["products"] = copy.deepcopy(products)
        return True
    if (kind, field) == ("checkout.session", "line_items"):
        entries = account.get("checkout.session", node["id"])["_line_items"]
        url = f"/v1/checkout/sessions/{node['id']}/line_items"
    elif (kind, field) == ("customer", "subscriptions"):
        found = account.store.search("subscription", customer=node["id"])
        entries = [subscription for subscription in found if not subscription["ended_at"]]
        url = f"/v1/customers/{node['id']}/subscriptions"
    elif (kind, field) == ("invoice", "payments"):
        entries = account.all("invoice_payment", label=node["id"])
        url = f"/v1/invoice_payments?invoice={node['id']}"
    else:
        return False
    node.setdefault(field, account.show(list_of(entries, url)))
    return True
