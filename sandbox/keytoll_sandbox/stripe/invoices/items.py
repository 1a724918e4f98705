"""Invoice items, and the lines that they and subscription items become on an invoice."""

from keytoll_sandbox.stripe.account import Account, new_id
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Json, subscription_of

_SHOWN_ON_LINE = (
    *("amount", "currency", "description", "discountable", "discounts", "invoice", "metadata"),
    *("period", "pricing", "quantity", "quantity_decimal"),
)


def new_item(customer: str, currency: str, amount: int, subscription: str | None) -> Json:
    parent = None
    if subscription:
        details = {"subscription": subscription}
        parent = {"type": "subscription_details", "subscription_details": details}
    return {
        "id": new_id("ii"),
        "object": "invoiceitem",
        "livemode": False,
        "date": now(),
        "customer": customer,
        "currency": currency,
        "amount": amount,
        "description": None,
        "discountable": amount >= 0,
        "discounts": [],
        "invoice": None,
        "metadata": {},
        "parent": parent,
        "period": {"start": now(), "end": now()},
        "pricing": None,
        "proration": False,
        "quantity": 1,
        "quantity_decimal": "1",
        "tax_rates": [],
        "_status": "pending",
    }


def pending(account: Account, customer: str, subscription: str | None = None) -> list[Json]:
    """A subscription's invoice leaves alone the items that are tied to another."""
    return [
        item
        for item in account.all("invoiceitem", customer=customer, status="pending")
        if subscription is None or subscription_of(item) in (None, subscription)
    ]


def line_for(item: Json) -> Json:
    details = {
        "invoice_item": item["id"],
        "proration": item["proration"],
        "subscription": subscription_of(item),
    }
    fields = {name: item[name] for name in _SHOWN_ON_LINE} | {"_tax_rates": item["tax_rates"]}
    if item["proration"]:
        details |= item["parent"]["subscription_details"]
        return new_line("subscription_item_details", details, fields)
    return new_line("invoice_item_details", details, fields)


def item_behind(line: Json) -> str | None:
    identifier: str | None = line["parent"][line["parent"]["type"]]["invoice_item"]
    return identifier


def new_line(parent_type: str, details: Json, fields: Json) -> Json:
    parents = dict.fromkeys(("invoice_item_details", "subscription_item_details"))
    return {
        "id": new_id("il"),
        "object": "line_item",
        "livemode": False,
        "parent": {**parents, "type": parent_type, parent_type: details},
        "subscription": details["subscription"],
        "subtotal": fields["amount"],
        **fields,
    }


def one_time_price(account: Account, identifier: str, param: str) -> Json:
    price = account.get("price", identifier, param)
    if price["recurring"]:
        raise ApiError("This field only accepts prices with `type=one_time`.", param=param)
    if not price["active"] or not account.get("product", price["product"])["active"]:
        raise ApiError(f"The price {identifier} or its product is inactive.", param=param)
    return price


def item_at_price(account: Account, customer: str, price: Json, quantity: int) -> Json:
    item = new_item(customer, price["currency"], price["unit_amount"] * quantity, None)
    item.update(
        description=account.get("product", price["product"])["name"],
        pricing=pricing(price),
        quantity=quantity,
        quantity_decimal=str(quantity),
    )
    return item


def pricing(price: Json) -> Json:
    return {
        "type": "price_details",
        "price_details": {"price": price["id"], "product": price["product"]},
        "unit_amount_decimal": price["unit_amount_decimal"],
    }
