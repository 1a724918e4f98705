"""What a subscription is for: its items, its period and its planned end."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account, new_id
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, missing_param
from keytoll_sandbox.stripe.metadata import merged_metadata
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods

UPDATED = "customer.subscription.updated"


def period(subscription: Json) -> tuple[int, int]:
    item = subscription["_items"][0]
    return item["current_period_start"], item["current_period_end"]


def clock(subscription: Json) -> int:
    """A forced renewal puts the period ahead of real time, and the subscription's clock with it."""
    return max(now(), period(subscription)[0])


def recurrence(account: Account, items: list[Json]) -> Json:
    recurring: Json = account.get("price", items[0]["price"])["recurring"]
    return recurring


def cycle(account: Account, subscription: Json, moment: int) -> tuple[int, int]:
    return periods.cycle_around(
        moment,
        subscription["billing_cycle_anchor"],
        recurrence(account, subscription["_items"]),
        (subscription["billing_cycle_anchor_config"] or {}).get("day_of_month"),
    )


def share_left(account: Account, subscription: Json, moment: int) -> Fraction:
    start, end = cycle(account, subscription, period(subscription)[1] - 1)
    return Fraction(max(end - moment, 0), end - start)


def check_items(account: Account, items: list[Json], held: list[Json], param: str) -> None:
    """A price that is `held` already may have been archived since."""
    if not items:
        raise missing_param(param)
    if not all("price" in item for item in items):
        raise missing_param(f"{param}[0][price]")
    prices = [account.get("price", item["price"], f"{param}[0][price]") for item in items]
    for price in prices:
        if not price["recurring"]:
            raise ApiError("This field only accepts prices with `type=recurring`.", param=param)
        if price["id"] in [item["price"] for item in held]:
            continue
        if not price["active"] or not account.get("product", price["product"])["active"]:
            raise ApiError(f"The price {price['id']} or its product is inactive.", param=param)
    if len({price["id"] for price in prices}) < len(prices):
        raise ApiError("A subscription cannot have two items with the same price.", param=param)
    if any(item.get("quantity", 1) < 0 for item in items):
        raise ApiError("A quantity cannot be negative.", param=param)
    prices += [account.get("price", item["price"]) for item in held[:1]]
    if len({price["currency"] for price in prices}) > 1:
        raise ApiError("All prices must have the same currency.", param=param)
    if any(price["recurring"] != prices[0]["recurring"] for price in prices[: len(items)]):
        raise ApiError("The stand-in does not model items with mixed intervals.", param=param)


def new_item(subscription: Json, wanted: Json) -> Json:
    start, end = period(subscription) if subscription["_items"] else (0, 0)
    return {
        "id": new_id("si"),
        "object": "subscription_item",
        "created": now(),
        "subscription": subscription["id"],
        "price": wanted["price"],
        "quantity": wanted.get("quantity", 1),
        "metadata": merged_metadata({}, wanted),
        "discounts": [],
        "current_period_start": start,
        "current_period_end": end,
    }


def priced(items: list[Json]) -> list[tuple[str, int]]:
    return [(item["price"], item["quantity"]) for item in items]


def set_period(account: Account, subscription: Json, start: int, end: int) -> None:
    for item in subscription["_items"]:
        item.update(current_period_start=start, current_period_end=end)
    account.set_timer("renew", subscription, end)
    if subscription["cancel_at_period_end"]:
        subscription["cancel_at"] = end
        account.set_timer("cancel", subscription, end)


def plan_end(
    account: Account, subscription: Json, moment: int | None, *, at_period_end: bool = False
) -> None:
    subscription.update(
        cancel_at=moment,
        cancel_at_period_end=at_period_end,
        canceled_at=now() if moment else None,
    )
    subscription["cancellation_details"]["reason"] = "cancellation_requested" if moment else None
    if moment:
        account.set_timer("cancel", subscription, moment)
    else:
        account.clear_timer("cancel", subscription)


def request_end(account: Account, subscription: Json, params: Json) -> None:
    """Obeys `cancel_at` and `cancel_at_period_end`."""
    period_end = period(subscription)[1]
    if "cancel_at" in params:
        moment = period_end if isinstance(params["cancel_at"], str) else params["cancel_at"]
        if moment is not None and moment <= now():
            raise ApiError("cancel_at must be in the future.", param="cancel_at")
        plan_end(account, subscription, moment)
    elif params.get("cancel_at_period_end"):
        plan_end(account, subscription, period_end, at_period_end=True)
    elif "cancel_at_period_end" in params and subscription["cancel_at_period_end"]:
        plan_end(account, subscription, None)


def apply_change(account: Account, subscription: Json, change: Json) -> None:
    """Takes on the new items, and whatever else waited with them for a payment."""
    subscription["_items"] = change["items"]
    if change["billed"]:
        subscription["_billed"] = priced(change["items"])
    if anchor := change["anchor"]:
        subscription.update(billing_cycle_anchor=anchor, billing_cycle_anchor_config=None)
        set_period(account, subscription, *cycle(account, subscription, anchor))
        if subscription["status"] == "trialing":
            subscription.update(status="active", trial_end=anchor)
    subscription["metadata"] = merged_metadata(subscription["metadata"], change["params"])
    request_end(account, subscription, change["params"])
    if subscription["schedule"]:
        # Only the current phase follows: a later one will still overwrite this change.
        schedule = account.get("subscription_schedule", subscription["schedule"])
        schedule["phases"][schedule["_phase"]]["items"] = phase_items(change["items"])
        account.update(schedule, "subscription_schedule.updated")


def phase_items(items: list[Json]) -> list[Json]:
    return [
        {"price": item["price"], "plan": item["price"], "quantity": item.get("quantity", 1)}
        for item in items
    ]
