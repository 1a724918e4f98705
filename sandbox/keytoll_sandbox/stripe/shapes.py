"""Turns a stored object into what Stripe would answer. Fields starting `_` are left out."""

import copy
from typing import Any

from keytoll_sandbox.stripe.store import Json, Store

_EMBEDDED_LINES = 10
_PAGE_FIELDS = {
    "checkout.session": "url",
    "billing_portal.session": "url",
    "invoice": "hosted_invoice_url",
}


def list_of(data: list[Json], url: str, has_more: bool = False) -> Json:
    return {"object": "list", "data": data, "has_more": has_more, "url": url}


def render(store: Store, url: str, record: Json) -> Json:
    kind = record["object"]
    if kind == "list":
        return {**record, "data": [render(store, url, entry) for entry in record["data"]]}
    shown = _public(record)
    if shown.get("deleted") or kind == "event":
        return shown
    _embed_tax_rates(store, shown)
    field = _PAGE_FIELDS.get(kind)
    if field and shown[field]:
        # Stored as a path, because the port can change between runs.
        shown[field] = url + shown[field]
    if kind in ("subscription_item", "item"):
        # Read afresh: a price that lost its lookup key has lost it on its subscriptions too.
        shown["price"] = copy.deepcopy(store.load("price", shown["price"]))
    if kind == "subscription_item":
        shown["plan"] = _plan(shown["price"])
    if kind == "subscription":
        items = [render(store, url, item) for item in record["_items"]]
        shown["items"] = list_of(items, f"/v1/subscription_items?subscription={record['id']}")
        pending = shown["pending_update"]
        if pending:
            pending["subscription_items"] = [
                render(store, url, item) for item in pending["subscription_items"]
            ]
    if kind == "subscription_schedule":
        shown["phases"] = [_public(phase) for phase in record["phases"]]
        for phase in shown["phases"]:
            for holder in (phase, *phase["items"]):
                _embed_tax_rates(store, holder)
    if kind == "customer" and shown["discount"]:
        shown["discount"] = _public(store.load("discount", shown["discount"]))
    if kind == "invoice":
        lines = record["_lines"]
        shown["lines"] = list_of(
            [_public(line) for line in lines[:_EMBEDDED_LINES]],
            f"/v1/invoices/{record['id']}/lines",
            len(lines) > _EMBEDDED_LINES,
        )
    return shown


def _public(record: Any) -> Json:
    return copy.deepcopy({name: value for name, value in record.items() if name[0] != "_"})


def _embed_tax_rates(store: Store, shown: Json) -> None:
    """Tax rates are stored as ids, but Stripe always shows them whole."""
    for field in ("tax_rates", "default_tax_rates"):
        if field in shown:
            shown[field] = [_public(store.load("tax_rate", rate)) for rate in shown[field]]


def _plan(price: Json) -> Json:
    shared = ("id", "active", "created", "currency", "livemode", "metadata", "nickname", "product")
    return {
        **{name: price[name] for name in shared},
        **price["recurring"],
        "object": "plan",
        "amount": price["unit_amount"],
    }
