"""Subscriptions."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page
from keytoll_sandbox.stripe.errors import (
    ApiError,
    missing_param,
    no_such,
    not_modelled,
    refuse_together,
)
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import cancellation, creation, items, updates

_KIND = "subscription"
_SHARED = (
    "cancel_at cancel_at_period_end collection_method days_until_due default_payment_method"
    " default_tax_rates description discounts.coupon discounts.discount"
    " invoice_settings.description invoice_settings.footer items.discounts.coupon"
    " items.discounts.discount items.metadata items.price items.quantity items.tax_rates"
    " metadata off_session payment_behavior proration_behavior trial_end"
)
_DETAILS = "cancellation_details.comment cancellation_details.feedback"
_CAN_BE_PENDING = {
    *("billing_cycle_anchor", "cancel_at_period_end", "discounts", "expand", "items", "metadata"),
    *("payment_behavior", "proration_behavior", "proration_date", "trial_end"),
}
_ITEM_CAN_BE_PENDING = {"discounts", "id", "price", "quantity"}
_EDITABLE = {
    "canceled": {"cancellation_details", "metadata"},
    "incomplete": {"default_payment_method", "description", "metadata"},
    "incomplete_expired": {"metadata"},
}

api = Endpoints()
api.retrieve("/v1/subscriptions/{id}", sdk.SubscriptionRetrieveParams, _KIND)


@api.on(
    "POST /v1/subscriptions",
    sdk.SubscriptionCreateParams,
    f"{_SHARED} customer billing_cycle_anchor billing_cycle_anchor_config billing_mode.type"
    " trial_period_days",
)
def create(account: Account, params: Json) -> Json:
    if "customer" not in params:
        raise missing_param("customer")
    refuse_together(params, "cancel_at", "cancel_at_period_end")
    for name, word in (
        ("payment_behavior", "pending_if_incomplete"),
        ("proration_behavior", "always_invoice"),
    ):
        if params.get(name) == word:
            raise ApiError(f"`{word}` is for updates, not for a new subscription.", param=name)
    return creation.start(account, account.get("customer", params["customer"], "customer"), params)


@api.on(
    "GET /v1/subscriptions", sdk.SubscriptionListParams, f"{PAGING} created customer price status"
)
def list_subscriptions(account: Account, params: Json) -> Json:
    status = params.get("status")

    def keep(subscription: Json) -> bool:
        prices = [item["price"] for item in subscription["_items"]]
        if params.get("price", prices[0]) not in prices:
            return False
        if status == "ended":
            return bool(subscription["ended_at"])
        return bool(status or subscription["status"] != "canceled")

    exact = None if status in ("all", "ended") else status
    return page(account, _KIND, params, keep, customer=params.get("customer"), status=exact)


@api.on(
    "POST /v1/subscriptions/{id}",
    sdk.SubscriptionUpdateParams,
    f"{_SHARED} {_DETAILS} billing_cycle_anchor.type items.id items.deleted pause_collection"
    " proration_date",
)
def update(account: Account, params: Json, identifier: str) -> Json:
    subscription = account.get(_KIND, identifier)
    _check_update(subscription, params)
    subscription["cancellation_details"].update(params.get("cancellation_details", {}))
    new_items = items.edited_items(account, subscription, params.get("items", []))
    updates.update(account, subscription, new_items, params)
    return subscription


@api.on(
    "DELETE /v1/subscriptions/{id}", sdk.SubscriptionCancelParams, f"{_DETAILS} invoice_now prorate"
)
def cancel(account: Account, params: Json, identifier: str) -> Json:
    subscription = account.get(_KIND, identifier)
    if subscription["ended_at"]:
        raise no_such(_KIND, identifier)
    subscription["cancellation_details"].update(params.get("cancellation_details", {}))
    cancellation.cancel(
        account,
        subscription,
        invoice_now=params.get("invoice_now", False),
        prorate=params.get("prorate", False),
    )
    return subscription


def _check_update(subscription: Json, params: Json) -> None:
    refuse_together(params, "cancel_at", "cancel_at_period_end")
    editable = _EDITABLE.get(subscription["status"])
    if editable and params.keys() - editable - {"expand"}:
        raise ApiError(
            f"A subscription that is {subscription['status']} can only update its"
            f" {' and '.join(sorted(editable))}."
        )
    if subscription["schedule"] and params.keys() & {"cancel_at", "cancel_at_period_end"}:
        raise ApiError(
            "The subscription is managed by the subscription schedule"
            f" `{subscription['schedule']}`, and updating any cancelation behavior directly is"
            " not allowed. Please update the schedule instead."
        )
    if params.get("payment_behavior") == "pending_if_incomplete":
        _check_pending_update(subscription, params)
    if params.get("trial_end", "now") != "now":
        raise not_modelled("a new trial_end other than `now`", "trial_end")


def _check_pending_update(subscription: Json, params: Json) -> None:
    if subscription["collection_method"] == "send_invoice":
        raise ApiError(
            "`pending_if_incomplete` needs `collection_method=charge_automatically`.",
            param="payment_behavior",
        )
    unsupported = sorted(params.keys() - _CAN_BE_PENDING)
    for index, item in enumerate(params.get("items", [])):
        unsupported += [f"items[{index}][{name}]" for name in item.keys() - _ITEM_CAN_BE_PENDING]
    if unsupported:
        raise ApiError(
            "When `payment_behavior` is set to `pending_if_incomplete`, you can only pass supported"
            f" params. `{unsupported[0]}` is not supported.",
            param=unsupported[0],
        )
