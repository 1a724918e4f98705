"""Starting a subscription, for the API and for Checkout."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, refuse_together
from keytoll_sandbox.stripe.invoices import collection, drafts
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods, terms

_CONFIG_FIELDS = ("day_of_month", "hour", "minute", "month", "second")


def outline(account: Account, params: Json) -> Json:
    """The subscription that `params` would start now. Nothing is saved."""
    refuse_together(params, "billing_cycle_anchor", "billing_cycle_anchor_config")
    refuse_together(params, "trial_end", "trial_period_days")
    started = now()
    trial_end = _trial_end(params, started)
    config = params.get("billing_cycle_anchor_config")
    subscription = new_object(
        "subscription",
        "sub",
        created=started,
        start_date=started,
        status="trialing" if trial_end else "incomplete",
        currency=account.get("price", params["items"][0]["price"])["currency"],
        collection_method="charge_automatically",
        billing_mode={"type": params.get("billing_mode", {}).get("type", "flexible")},
        billing_cycle_anchor=_anchor(account, params, trial_end or started),
        billing_cycle_anchor_config=config and {name: config.get(name) for name in _CONFIG_FIELDS},
        cancel_at_period_end=False,
        cancellation_details=dict.fromkeys(("comment", "feedback", "reason")),
        discounts=[],
        trial_start=trial_end and started,
        trial_end=trial_end,
        _items=[],
        _billed=[],
        **dict.fromkeys(
            (
                *("cancel_at", "canceled_at", "customer", "default_payment_method"),
                *("default_source", "description", "ended_at", "latest_invoice", "schedule"),
                *("pause_collection", "pending_setup_intent", "pending_update", "test_clock"),
            )
        ),
    )
    subscription["_items"] = [terms.new_item(subscription, item) for item in params["items"]]
    end = trial_end or terms.cycle(account, subscription, started)[1]
    for item in subscription["_items"]:
        item.update(current_period_start=started, current_period_end=end)
    return assign(subscription, params, "description")


def opening_share(account: Account, subscription: Json, params: Json) -> Fraction | None:
    """How much of a full period the first invoice charges. None means no first invoice."""
    if subscription["trial_end"]:
        return Fraction(0)
    share = terms.share_left(account, subscription, subscription["start_date"])
    return None if share < 1 and params.get("proration_behavior") == "none" else share


def start(account: Account, customer: Json, params: Json, payer: str = "absent") -> Json:
    """`payer` is `absent`, `present` at a page, or paying by a `delayed` method."""
    terms.check_items(account, params.get("items", []), [], "items")
    subscription = outline(account, params)
    subscription.update(
        customer=customer["id"],
        default_payment_method=cards.held_by(
            account, customer["id"], params.get("default_payment_method"), "default_payment_method"
        ),
    )
    drafts.adopt_currency(account, customer, subscription["currency"])
    terms.set_period(account, subscription, *terms.period(subscription))
    terms.request_end(account, subscription, params)
    share = opening_share(account, subscription, params)
    if share is None:
        subscription["status"] = "active"
        return account.save(subscription, "customer.subscription.created")
    invoice = drafts.for_subscription(account, subscription, "subscription_create")
    drafts.charge_period(
        account, invoice, subscription["_items"], terms.period(subscription), share
    )
    subscription["_billed"] = terms.priced(subscription["_items"]) if share else []
    free = not drafts.add_up(account, invoice)["amount_due"]
    if subscription["status"] == "incomplete" and (free or payer == "delayed"):
        subscription["status"] = "active"
    account.save(subscription, "customer.subscription.created")
    collection.finalize(account, drafts.publish(account, invoice))
    if payer == "delayed":
        invoice["_spares_status"] = True
        account.save(invoice)
    elif invoice["status"] == "open":
        _take_first_payment(account, invoice, params.get("payment_behavior"), payer == "present")
    return subscription


def _take_first_payment(
    account: Account, invoice: Json, behavior: str | None, holder_present: bool
) -> None:
    account.set_timer("lapse", invoice, now() + collection.LAPSE_SECONDS)
    if behavior == "default_incomplete":
        return
    refusal = collection.collect(account, invoice, holder_present=holder_present)
    if refusal and (behavior == "error_if_incomplete" or refusal.status != 402):
        raise refusal


def _trial_end(params: Json, started: int) -> int | None:
    days = params.get("trial_period_days")
    end = started + days * periods.DAY if days else params.get("trial_end", "now")
    if end == "now":
        return None
    if not started < end <= started + 730 * periods.DAY:
        raise ApiError("A trial must end in the future, within two years.", param="trial_end")
    return int(end)


def _anchor(account: Account, params: Json, moment: int) -> int:
    recurring = terms.recurrence(account, params["items"])
    if config := params.get("billing_cycle_anchor_config"):
        return periods.configured_anchor(moment, config, recurring)
    anchor: int = params.get("billing_cycle_anchor", moment)
    if not moment <= anchor <= periods.shift(moment, recurring):
        raise ApiError(
            "billing_cycle_anchor must be in the future, and no later than the next natural"
            " billing date.",
            param="billing_cycle_anchor",
        )
    return anchor
