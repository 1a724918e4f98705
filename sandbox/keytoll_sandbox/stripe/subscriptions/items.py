"""A subscription's items, and the edits that can be made to them."""

from keytoll_sandbox.stripe.account import Account, new_id
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, missing_param, no_such
from keytoll_sandbox.stripe.invoices import discounts, taxes
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.store import Json


def check_items(account: Account, items: list[Json], current: list[Json], param: str) -> None:
    """A price of one of the `current` items may have been archived since, and is still allowed."""
    if not items:
        raise missing_param(param)
    if not all("price" in item for item in items):
        raise missing_param(f"{param}[0][price]")
    prices = [account.get("price", item["price"], f"{param}[0][price]") for item in items]
    for price in prices:
        if not price["recurring"]:
            raise ApiError("This field only accepts prices with `type=recurring`.", param=param)
        if price["id"] in [item["price"] for item in current]:
            continue
        if not price["active"] or not account.get("product", price["product"])["active"]:
            raise ApiError(f"The price {price['id']} or its product is inactive.", param=param)
    if len({price["id"] for price in prices}) < len(prices):
        raise ApiError("A subscription cannot have two items with the same price.", param=param)
    if any(item.get("quantity", 1) < 0 for item in items):
        raise ApiError("A quantity cannot be negative.", param=param)
    current_prices = [account.get("price", item["price"]) for item in current]
    if len({price["currency"] for price in prices + current_prices}) > 1:
        raise ApiError("All prices must have the same currency.", param=param)
    if any(price["recurring"] != prices[0]["recurring"] for price in prices):
        raise ApiError("The stand-in does not model items with mixed intervals.", param=param)


def new_item(account: Account, subscription: Json, params: Json) -> Json:
    sibling: Json = next(iter(subscription["_items"]), {})
    item = {
        "id": new_id("si"),
        "object": "subscription_item",
        "created": now(),
        "subscription": subscription["id"],
        "quantity": 1,
        "discounts": [],
        "tax_rates": [],
        "current_period_start": sibling.get("current_period_start"),
        "current_period_end": sibling.get("current_period_end"),
        # The price, quantity and discounted amount that this period was charged at.
        "_billed": None,
    }
    return _edit(account, subscription, item, params)


def edited_items(account: Account, subscription: Json, edits: list[Json]) -> list[Json]:
    """An edit without an `id` adds an item: it does not replace the one that is there."""
    items = {item["id"]: dict(item) for item in subscription["_items"]}
    for edit in edits:
        if "id" not in edit:
            check_items(account, [edit], [], "items")
            added = new_item(account, subscription, edit)
            items[added["id"]] = added
        elif edit["id"] not in items:
            raise no_such("subscription item", edit["id"], "items")
        elif edit.get("deleted"):
            del items[edit["id"]]
        else:
            item = items[edit["id"]]
            if edit.get("price", item["price"]) != item["price"]:
                item["quantity"] = 1
            _edit(account, subscription, item, edit)
    check_items(account, list(items.values()), subscription["_items"], "items")
    return list(items.values())


def items_for_phase(account: Account, subscription: Json, phase_items: list[Json]) -> list[Json]:
    """A phase keeps the items whose price it repeats. Its other prices get items with new ids."""
    by_price = {item["price"]: item for item in subscription["_items"]}
    prices = [entry["price"] for entry in phase_items]
    replaced = [item for price, item in by_price.items() if price not in prices]
    items = []
    for entry in phase_items:
        if entry["price"] in by_price:
            items.append(_edit(account, subscription, dict(by_price[entry["price"]]), entry))
            continue
        item = new_item(account, subscription, entry)
        if replaced:
            # If this change is not prorated, a later one still credits what was charged.
            item["_billed"] = replaced.pop(0)["_billed"]
        items.append(item)
    return items


def _edit(account: Account, subscription: Json, item: Json, params: Json) -> Json:
    if "discounts" in params:
        item["discounts"] = discounts.redeem(
            account,
            params["discounts"],
            subscription["customer"],
            subscription=subscription["id"],
            subscription_item=item["id"],
        )
    if "tax_rates" in params:
        item["tax_rates"] = taxes.checked_rates(account, params["tax_rates"], "items[tax_rates]")
    return assign(item, params, "price", "quantity")
