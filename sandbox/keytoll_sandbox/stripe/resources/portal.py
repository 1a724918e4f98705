"""Billing portal configurations and sessions."""

import copy

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import matches, page
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, missing_param, not_modelled
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods
from keytoll_sandbox.stripe.urls import checked_url

_KIND = "billing_portal.configuration"
_FEATURES: Json = {
    "customer_update": {"enabled": False, "allowed_updates": []},
    "invoice_history": {"enabled": False},
    "payment_method_update": {"enabled": False},
    "subscription_cancel": {
        "enabled": False,
        "mode": "at_period_end",
        "proration_behavior": "none",
    },
    "subscription_update": {
        "enabled": False,
        "billing_cycle_anchor": "unchanged",
        "default_allowed_updates": [],
        "proration_behavior": "none",
        "schedule_at_period_end": {"conditions": []},
        "trial_update_behavior": "end_trial",
    },
}
_MODELLED = " ".join(
    [
        *(f"features.{name}.{field}" for name, fields in _FEATURES.items() for field in fields),
        "features.subscription_update.products business_profile default_return_url metadata name",
    ]
)

api = Endpoints()
api.retrieve(
    "/v1/billing_portal/configurations/{id}", sdk.billing_portal.ConfigurationRetrieveParams, _KIND
)


@api.on(
    "POST /v1/billing_portal/configurations",
    sdk.billing_portal.ConfigurationCreateParams,
    _MODELLED,
)
def create(account: Account, params: Json) -> Json:
    configuration = new_object(
        _KIND,
        "bpc",
        active=True,
        # Only Stripe's Dashboard makes a default configuration.
        is_default=False,
        business_profile=dict.fromkeys(("headline", "privacy_policy_url", "terms_of_service_url")),
        default_return_url=None,
        features=copy.deepcopy(_FEATURES),
        login_page={"enabled": False, "url": None},
        name=None,
        _products=[],
    )
    return account.save(_configure(account, configuration, params), f"{_KIND}.created")


@api.on(
    "POST /v1/billing_portal/configurations/{id}",
    sdk.billing_portal.ConfigurationUpdateParams,
    f"{_MODELLED} active",
)
def update(account: Account, params: Json, identifier: str) -> Json:
    configuration = _configure(account, account.get(_KIND, identifier), params)
    return account.update(configuration, f"{_KIND}.updated")


@api.on(
    "GET /v1/billing_portal/configurations",
    sdk.billing_portal.ConfigurationListParams,
    f"{PAGING} active is_default",
)
def list_configurations(account: Account, params: Json) -> Json:
    return page(account, _KIND, params, matches(params, "active", "is_default"))


@api.on(
    "POST /v1/billing_portal/sessions",
    sdk.billing_portal.SessionCreateParams,
    "configuration customer locale return_url",
)
def open_portal(account: Account, params: Json) -> Json:
    if "customer" not in params:
        raise missing_param("customer")
    customer = account.get("customer", params["customer"], "customer")
    if "configuration" not in params:
        raise ApiError(
            "No configuration provided and your test mode default configuration has not been"
            " created. Provide a configuration.",
            param="configuration",
        )
    configuration = account.get(_KIND, params["configuration"], "configuration")
    if not configuration["active"]:
        raise ApiError("This configuration is not active.", param="configuration")
    session = new_object(
        "billing_portal.session",
        "bps",
        configuration=configuration["id"],
        customer=customer["id"],
        flow=None,
        locale=params.get("locale"),
        return_url=checked_url(params, "return_url") or configuration["default_return_url"],
    )
    session["url"] = f"/portal/{session['id']}"
    return account.save(session, "billing_portal.session.created")


def _configure(account: Account, configuration: Json, params: Json) -> Json:
    checked_url(params, "default_return_url")
    assign(configuration, params, "active", "default_return_url", "name")
    configuration["business_profile"].update(params.get("business_profile", {}))
    configuration["updated"] = now()
    for name, given in params.get("features", {}).items():
        for field, value in given.items():
            if field == "products":
                configuration["_products"] = _checked_products(account, value or [])
            else:
                configuration["features"][name][field] = [] if value is None else value
    switching = configuration["features"]["subscription_update"]
    deferral = switching["schedule_at_period_end"]
    deferral["conditions"] = deferral["conditions"] or []
    if switching["enabled"] and not switching["default_allowed_updates"]:
        raise missing_param("features[subscription_update][default_allowed_updates]")
    if switching["enabled"] and not configuration["_products"]:
        raise missing_param("features[subscription_update][products]")
    cancelling = configuration["features"]["subscription_cancel"]
    prorations = ("none", "create_prorations") if cancelling["mode"] == "immediately" else ("none",)
    if cancelling["proration_behavior"] not in prorations:
        raise ApiError(
            f"With this mode, proration_behavior must be {' or '.join(prorations)}.",
            param="features[subscription_cancel][proration_behavior]",
        )
    return configuration


def _checked_products(account: Account, products: list[Json]) -> list[Json]:
    param = "features[subscription_update][products]"
    if len(products) > 10:
        raise ApiError("The portal can offer up to 10 products.", param=param)
    if len({entry["product"] for entry in products}) < len(products):
        raise ApiError("Each product can be listed only once.", param=param)
    for entry in products:
        if entry.get("adjustable_quantity", {}).get("enabled"):
            raise not_modelled("an adjustable quantity", param)
        account.get("product", entry["product"], param)
        prices = [account.get("price", price, param) for price in entry["prices"]]
        for price in prices:
            if (
                price["product"] != entry["product"]
                or not price["recurring"]
                or not price["active"]
            ):
                raise ApiError(
                    f"{price['id']} is not an active recurring price of {entry['product']}.",
                    param=param,
                )
        intervals = {(each["currency"], periods.nominal_days(each["recurring"])) for each in prices}
        if len(intervals) < len(prices):
            raise ApiError(
                "For each product, its prices must have unique billing intervals.", param=param
            )
    fixed = {"enabled": False, "maximum": None, "minimum": 1}
    return [entry | {"adjustable_quantity": fixed} for entry in products]
