"""Checkout Sessions, in subscription and payment mode, on the hosted page."""

from fractions import Fraction

from stripe import params as sdk

from keytoll_sandbox.stripe import customers, settings
from keytoll_sandbox.stripe.account import Account, new_id, new_object
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page, page_of
from keytoll_sandbox.stripe.clock import DAY, now
from keytoll_sandbox.stripe.errors import ApiError, missing_param, not_modelled, refuse_together
from keytoll_sandbox.stripe.invoices import currencies
from keytoll_sandbox.stripe.invoices.items import one_time_price
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.pages import checkouts
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import creation, items
from keytoll_sandbox.stripe.urls import checked_url

_KIND = "checkout.session"
_PLAIN = (
    *("allowed_payment_method_types", "cancel_url", "client_reference_id", "customer"),
    *("customer_email", "locale", "success_url"),
)
_SUBSCRIPTION_DATA = (
    *("billing_cycle_anchor", "billing_cycle_anchor_config", "billing_mode.type", "description"),
    *("metadata", "proration_behavior", "trial_end", "trial_period_days"),
)
_MODELLED = [
    *_PLAIN,
    *(f"subscription_data.{name}" for name in _SUBSCRIPTION_DATA),
    "expires_at line_items.price line_items.quantity metadata mode payment_method_collection",
    "managed_payments.enabled ui_mode invoice_creation.enabled",
    *(f"invoice_creation.invoice_data.{name}" for name in ("description", "footer", "metadata")),
    *(f"payment_intent_data.{name}" for name in ("description", "metadata", "setup_future_usage")),
]
# The parameters that only one mode takes.
_MODE_OF = {
    "invoice_creation": "payment",
    "payment_intent_data": "payment",
    "payment_method_collection": "subscription",
    "subscription_data": "subscription",
}

api = Endpoints()
api.retrieve("/v1/checkout/sessions/{id}", sdk.checkout.SessionRetrieveParams, _KIND)


@api.on("POST /v1/checkout/sessions", sdk.checkout.SessionCreateParams, " ".join(_MODELLED))
def create(account: Account, params: Json) -> Json:
    _check(account, params)
    if params["mode"] == "payment":
        terms = _payment_terms(account, params)
    else:
        terms = _subscription_terms(account, params)
    lines = terms["_line_items"]
    total, currency = sum(line["amount_total"] for line in lines), lines[0]["currency"]
    currencies.check_checkout_total(total, currency)
    checkout = new_object(
        _KIND,
        "cs_test",
        mode=params["mode"],
        managed_payments={"enabled": False},
        ui_mode="hosted_page",
        status="open",
        payment_status="unpaid",
        payment_method_types=params.get("allowed_payment_method_types", ["card"]),
        currency=currency,
        amount_subtotal=total,
        amount_total=total,
        expires_at=params.get("expires_at", now() + DAY),
        **terms,
        **dict.fromkeys(
            (
                *_PLAIN,
                "customer_details",
                "invoice",
                "payment_intent",
                "setup_intent",
                "subscription",
            )
        ),
    )
    checkout["url"] = f"/checkout/{checkout['id']}"
    account.set_timer("expire", checkout, checkout["expires_at"])
    return account.save(assign(checkout, params, *_PLAIN))


@api.on(
    "GET /v1/checkout/sessions",
    sdk.checkout.SessionListParams,
    f"{PAGING} created customer status subscription",
)
def list_checkouts(account: Account, params: Json) -> Json:
    filters = {name: params.get(name) for name in ("customer", "status", "subscription")}
    return page(account, _KIND, params, **filters)


@api.on("GET /v1/checkout/sessions/{id}/line_items", sdk.checkout.SessionLineItemListParams, PAGING)
def list_line_items(account: Account, params: Json, identifier: str) -> Json:
    return page_of(account.get(_KIND, identifier)["_line_items"], params)


@api.on("POST /v1/checkout/sessions/{id}/expire", sdk.checkout.SessionExpireParams)
def expire(account: Account, params: Json, identifier: str) -> Json:
    return checkouts.expire(account, account.get(_KIND, identifier))


def _check(account: Account, params: Json) -> None:
    for name in ("mode", "line_items", "success_url"):
        if name not in params:
            raise missing_param(name)
    for name, modelled in (("mode", ("subscription", "payment")), ("ui_mode", ("hosted_page",))):
        if name in params and params[name] not in modelled:
            raise not_modelled(f"{name}={params[name]}", name)
    for name, mode in _MODE_OF.items():
        if name in params and params["mode"] != mode:
            raise ApiError(f"You can only pass `{name}` in `{mode}` mode.", param=name)
    refuse_together(params, "customer", "customer_email")
    customers.checked_email(params.get("customer_email"), "customer_email")
    checked_url(params, "success_url")
    checked_url(params, "cancel_url")
    if "customer" in params:
        account.get("customer", params["customer"], "customer")
    if len(params.get("client_reference_id", "")) > 200:
        raise ApiError("It can have up to 200 characters.", param="client_reference_id")
    if "expires_at" in params and not 1800 <= params["expires_at"] - now() <= DAY:
        raise ApiError(
            "The `expires_at` timestamp must be between 30 minutes and 24 hours from Checkout"
            " Session creation.",
            param="expires_at",
        )
    for name in ("price", "quantity"):
        if not params["line_items"] or not all(item.get(name) for item in params["line_items"]):
            raise missing_param(f"line_items[0][{name}]")
    _check_managed_payments(account, params)


def _payment_terms(account: Account, params: Json) -> Json:
    for item in params["line_items"]:
        one_time_price(account, item["price"], "line_items[0][price]")
    lines = [_line_item(account, item, Fraction(1)) for item in params["line_items"]]
    if len({line["currency"] for line in lines}) > 1:
        raise ApiError("All prices must have the same currency.", param="line_items")
    if sum(line["amount_total"] for line in lines) <= 0:
        raise not_modelled("a payment of nothing", "line_items")
    return {
        "invoice_creation": {"enabled": False, "invoice_data": {}}
        | params.get("invoice_creation", {}),
        "payment_method_collection": "if_required",
        "_line_items": lines,
        "_payment_intent": params.get("payment_intent_data", {}),
    }


def _subscription_terms(account: Account, params: Json) -> Json:
    _check_subscription(account, params)
    wanted = params.get("subscription_data", {}) | {"items": params["line_items"]}
    subscription = creation.preview(account, params.get("customer"), wanted)
    share = creation.first_share(account, subscription, wanted) or Fraction(0)
    return {
        "payment_method_collection": params.get("payment_method_collection", "always"),
        "_line_items": [_line_item(account, item, share) for item in subscription["_items"]],
        "_subscription": wanted,
    }


def _check_subscription(account: Account, params: Json) -> None:
    items.check_items(account, params["line_items"], [], "line_items")
    data = params.get("subscription_data", {})
    anchored = data.keys() & {"billing_cycle_anchor", "billing_cycle_anchor_config"}
    if "proration_behavior" in data and not anchored:
        raise ApiError(
            "proration_behavior can only be passed with a billing cycle anchor.",
            param="subscription_data[proration_behavior]",
        )
    if anchored and data.keys() & {"trial_end", "trial_period_days"}:
        raise ApiError(
            "Checkout cannot combine a trial with a billing cycle anchor.",
            param="subscription_data",
        )


def _check_managed_payments(account: Account, params: Json) -> None:
    """Managed Payments needs a tax code on each product, and no product here has one."""
    by_default = settings.load(account.store).managed_payments
    if params.get("managed_payments", {}).get("enabled", by_default):
        raise ApiError(
            "Invalid line_items[0]: the product tax code is missing. A tax code is required for"
            " Managed Payments, which is enabled by default on your account. Set a tax code, or"
            " pass managed_payments[enabled]=false to disable it for this request.",
            param="line_items[0]",
        )


def _line_item(account: Account, item: Json, share: Fraction) -> Json:
    price = account.get("price", item["price"])
    amount = currencies.to_cents(price["unit_amount"] * item["quantity"] * share)
    return {
        "id": new_id("li"),
        "object": "item",
        "amount_subtotal": amount,
        "amount_total": amount,
        "currency": price["currency"],
        "description": account.get("product", price["product"])["name"],
        "price": price["id"],
        "quantity": item["quantity"],
    }
