"""Starting a subscription, for the API and for Checkout."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.clock import DAY, now
from keytoll_sandbox.stripe.errors import ApiError, refuse_together
from keytoll_sandbox.stripe.invoices import (
    collection,
    currencies,
    discounts,
    drafts,
    lifecycle,
    totals,
)
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import items, periods, pricing, terms, updates

_CONFIG_FIELDS = ("day_of_month", "hour", "minute", "month", "second")


def preview(account: Account, customer: str | None, params: Json) -> Json:
    """The subscription that `params` would start now. It is not saved."""
    refuse_together(params, "billing_cycle_anchor", "billing_cycle_anchor_config")
    refuse_together(params, "trial_end", "trial_period_days")
    started = now()
    trial_end = _trial_end(params, started)
    config = params.get("billing_cycle_anchor_config")
    subscription = new_object(
        "subscription",
        "sub",
        created=started,
        customer=customer,
        start_date=started,
        status="trialing" if trial_end else "incomplete",
        currency=account.get("price", params["items"][0]["price"])["currency"],
        collection_method="charge_automatically",
        billing_mode={"type": params.get("billing_mode", {}).get("type", "flexible")},
        billing_cycle_anchor=_anchor(account, params, trial_end or started),
        billing_cycle_anchor_config=config and {name: config.get(name) for name in _CONFIG_FIELDS},
        cancel_at_period_end=False,
        cancellation_details=dict.fromkeys(("comment", "feedback", "reason")),
        default_tax_rates=[],
        discounts=[],
        invoice_settings={},
        trial_start=trial_end and started,
        trial_end=trial_end,
        _items=[],
        **dict.fromkeys(
            (
                *("cancel_at", "canceled_at", "days_until_due", "default_payment_method"),
                *("default_source", "description", "ended_at", "latest_invoice", "schedule"),
                *("pause_collection", "pending_setup_intent", "pending_update", "test_clock"),
            )
        ),
    )
    subscription["_items"] = [
        items.new_item(account, subscription, item) for item in params["items"]
    ]
    end = trial_end or terms.cycle(account, subscription, started)[1]
    for item in subscription["_items"]:
        item.update(current_period_start=started, current_period_end=end)
    return assign(subscription, params)


def first_share(account: Account, subscription: Json, params: Json) -> Fraction | None:
    """How much of a full period the first invoice charges. None means no first invoice."""
    if subscription["trial_end"]:
        return Fraction(0)
    share = terms.share_left(account, subscription, subscription["start_date"])
    if share < 1 and params.get("proration_behavior") == "none":
        return None
    return share


def start(account: Account, customer: Json, params: Json, *, in_checkout: bool = False) -> Json:
    items.check_items(account, params.get("items", []), [], "items")
    subscription = preview(account, customer["id"], params)
    drafts.adopt_currency(account, customer, subscription["currency"])
    subscription["discounts"] = discounts.redeem(
        account, params.get("discounts"), customer["id"], subscription=subscription["id"]
    )
    terms.configure(account, subscription, params)
    span = terms.period(subscription)
    terms.set_period(account, subscription, *span)
    terms.request_end(account, subscription, params)
    share = first_share(account, subscription, params)
    if share is None:
        subscription["status"] = "active"
        return account.save(subscription, "customer.subscription.created")
    invoice = drafts.for_subscription(account, subscription, "subscription_create", span[0])
    pricing.charge_period(account, invoice, subscription, span, share)
    totals.add_up(account, invoice)
    if in_checkout:
        currencies.check_checkout_total(invoice["total"], invoice["currency"])
    behavior = params.get("payment_behavior")
    if not subscription["trial_end"] and not _awaits_payment(
        account, subscription, invoice, behavior
    ):
        subscription["status"] = "active"
    account.save(subscription, "customer.subscription.created")
    _bill(account, invoice, behavior, in_checkout)
    return subscription


def _awaits_payment(
    account: Account, subscription: Json, invoice: Json, behavior: str | None
) -> bool:
    """Whether it starts as `incomplete`. Stripe does not wait for a bank debit to arrive."""
    if not invoice["amount_due"] or subscription["collection_method"] == "send_invoice":
        return False
    account.save(subscription)  # The invoice finds its payment method through the store.
    method = collection.default_payment_method(account, invoice)
    return behavior == "default_incomplete" or method is None or method["type"] == "card"


def _bill(account: Account, invoice: Json, behavior: str | None, on_session: bool) -> None:
    if invoice["collection_method"] == "send_invoice":
        drafts.set_auto_advance(account, invoice, True)
        drafts.create(account, invoice)
        return
    lifecycle.finalize(account, drafts.create(account, invoice))
    if invoice["status"] == "open" and behavior != "default_incomplete":
        updates.charge_now(account, invoice, behavior, on_session)
    if invoice["status"] == "open":
        account.set_timer("lapse", invoice, now() + lifecycle.PAYMENT_WINDOW)


def _trial_end(params: Json, started: int) -> int | None:
    end = params.get("trial_end", "now")
    if params.get("trial_period_days"):
        end = started + params["trial_period_days"] * DAY
    if end == "now":
        return None
    if not started < end <= started + 730 * DAY:
        raise ApiError("A trial must end in the future, within two years.", param="trial_end")
    return int(end)


def _anchor(account: Account, params: Json, moment: int) -> int:
    recurring = terms.recurrence(account, params["items"])
    if "billing_cycle_anchor_config" in params:
        return periods.configured_anchor(moment, params["billing_cycle_anchor_config"], recurring)
    anchor: int = params.get("billing_cycle_anchor", moment)
    if not moment <= anchor <= periods.shift(moment, recurring):
        raise ApiError(
            "billing_cycle_anchor must be in the future, and no later than the next natural"
            " billing date.",
            param="billing_cycle_anchor",
        )
    return anchor
