"""Changing a subscription's prices in mid-period: prorations, and payment for them."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, no_such
from keytoll_sandbox.stripe.invoices import collection, drafts
from keytoll_sandbox.stripe.metadata import assign, merged_metadata
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods, terms

_WAIT_FOR_PAYMENT = ("metadata", "cancel_at", "cancel_at_period_end")


def edited_items(account: Account, subscription: Json, edits: list[Json]) -> list[Json]:
    """An edit without an `id` adds an item: it does not replace the one that is there."""
    items = {item["id"]: dict(item) for item in subscription["_items"]}
    for edit in edits:
        if "id" not in edit:
            terms.check_items(account, [edit], [], "items")
            added = terms.new_item(subscription, edit)
            items[added["id"]] = added
        elif edit["id"] not in items:
            raise no_such("subscription item", edit["id"], "items")
        elif edit.get("deleted"):
            del items[edit["id"]]
        else:
            item = items[edit["id"]]
            if edit.get("price", item["price"]) != item["price"]:
                item["quantity"] = 1
            assign(item, edit, "price", "quantity")
    terms.check_items(account, list(items.values()), subscription["_items"], "items")
    return list(items.values())


def replaced_items(subscription: Json, wanted: list[Json]) -> list[Json]:
    """A schedule's phase makes new items, with new ids, for the prices that it brings."""
    held = {item["price"]: item for item in subscription["_items"]}
    return [
        {**held[item["price"]], "quantity": item["quantity"]}
        if item["price"] in held
        else terms.new_item(subscription, item)
        for item in wanted
    ]


def change(
    account: Account,
    subscription: Json,
    items: list[Json],
    params: Json,
    *,
    holder_present: bool = False,
) -> None:
    moment = _moment(subscription, params)
    restarts = _restarts(account, subscription, items, params)
    repriced = restarts or terms.priced(items) != terms.priced(subscription["_items"])
    behavior = params.get("proration_behavior", "create_prorations")
    prorates = repriced and behavior != "none" and subscription["status"] != "trialing"
    if repriced:
        collection.drop_pending_change(account, subscription)
    if prorates:
        credit_unused_time(account, subscription, moment)
    if prorates and not restarts:
        share = terms.share_left(account, subscription, moment)
        for priced in terms.priced(items):
            span = (moment, terms.period(subscription)[1])
            drafts.add_proration(account, subscription, priced, share, span)
    planned: Json = {
        "items": items,
        "anchor": moment if restarts else None,
        "billed": prorates or restarts,
        "params": {name: params[name] for name in _WAIT_FOR_PAYMENT if name in params},
    }
    owed = prorates and drafts.pending_items(account, subscription["customer"], subscription["id"])
    if restarts or (behavior == "always_invoice" and owed):
        _invoice(account, subscription, planned, params.get("payment_behavior"), holder_present)
    else:
        terms.apply_change(account, subscription, planned)
    account.update(subscription, terms.UPDATED)


def credit_unused_time(account: Account, subscription: Json, moment: int) -> None:
    """Flexible mode credits what was billed. Classic credits the current price, billed or not."""
    flexible = subscription["billing_mode"]["type"] == "flexible"
    share = terms.share_left(account, subscription, moment)
    for priced in subscription["_billed"] if flexible else terms.priced(subscription["_items"]):
        span = (moment, terms.period(subscription)[1])
        drafts.add_proration(account, subscription, priced, -share, span)


def _invoice(
    account: Account, subscription: Json, planned: Json, behavior: str | None, holder_present: bool
) -> None:
    invoice = drafts.for_subscription(account, subscription, "subscription_update")
    if anchor := planned["anchor"]:
        end = periods.shift(anchor, terms.recurrence(account, planned["items"]))
        drafts.charge_period(account, invoice, planned["items"], (anchor, end), Fraction(1))
    waits = behavior == "pending_if_incomplete"
    invoice.update(auto_advance=not waits, _spares_status=waits)
    if not waits:
        terms.apply_change(account, subscription, planned)
    collection.finalize(account, drafts.publish(account, invoice))
    if behavior != "default_incomplete":
        refusal = collection.collect(account, invoice, holder_present=holder_present)
        if refusal and (behavior == "error_if_incomplete" or refusal.status != 402):
            raise refusal
    elif invoice["status"] == "open":
        subscription["status"] = "past_due"
    if waits and invoice["status"] == "paid":
        terms.apply_change(account, subscription, planned)
    elif waits:
        _hold(account, subscription, planned, invoice)


def _hold(account: Account, subscription: Json, planned: Json, invoice: Json) -> None:
    expires_at = min(now() + collection.LAPSE_SECONDS, terms.period(subscription)[1])
    params = planned["params"]
    subscription["_pending"] = planned | {"invoice": invoice["id"]}
    subscription["pending_update"] = {
        "billing_cycle_anchor": planned["anchor"],
        "cancel_at_period_end": params.get("cancel_at_period_end"),
        "expires_at": expires_at,
        "metadata": merged_metadata(subscription["metadata"], params)
        if "metadata" in params
        else None,
        "subscription_items": planned["items"],
        "trial_end": None,
    }
    account.set_timer("lapse", invoice, expires_at)


def _moment(subscription: Json, params: Json) -> int:
    start, end = terms.period(subscription)
    if not start <= params.get("proration_date", start) <= end:
        raise ApiError("proration_date must be within the current period.", param="proration_date")
    return int(params.get("proration_date", terms.clock(subscription)))


def _restarts(account: Account, subscription: Json, items: list[Json], params: Json) -> bool:
    """Whether a new period begins now."""
    if params.get("billing_cycle_anchor", {}).get("type") == "now":
        return True
    if subscription["status"] == "trialing":
        return params.get("trial_end") == "now"
    held = subscription["_items"]
    if terms.recurrence(account, items) != terms.recurrence(account, held):
        return True
    classic = subscription["billing_mode"]["type"] == "classic"
    return classic and not amount(account, held) and amount(account, items) > 0


def amount(account: Account, items: list[Json]) -> int:
    return sum(
        account.get("price", price)["unit_amount"] * quantity
        for price, quantity in terms.priced(items)
    )
