"""Subscription schedules, made from a subscription that exists."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page
from keytoll_sandbox.stripe.errors import ApiError, not_modelled
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import cancellation, schedules

_KIND = "subscription_schedule"
_PATH = "/v1/subscription_schedules"
_SETTINGS = (
    "billing_cycle_anchor collection_method default_payment_method description"
    " invoice_settings.days_until_due invoice_settings.description invoice_settings.footer"
)
_PHASE = (
    f"{_SETTINGS} default_tax_rates discounts.coupon discounts.discount duration end_date"
    " items.discounts.coupon items.discounts.discount items.metadata items.price items.quantity"
    " items.tax_rates metadata proration_behavior start_date trial_end"
)
_UPDATABLE = [
    "end_behavior metadata proration_behavior",
    *(f"default_settings.{name}" for name in _SETTINGS.split()),
    *(f"phases.{name}" for name in _PHASE.split()),
]

api = Endpoints()
api.retrieve(f"{_PATH}/{{id}}", sdk.SubscriptionScheduleRetrieveParams, _KIND)


@api.on(
    f"POST {_PATH}",
    sdk.SubscriptionScheduleCreateParams,
    "from_subscription end_behavior metadata phases",
)
def create(account: Account, params: Json) -> Json:
    if "from_subscription" not in params:
        raise not_modelled("a schedule without from_subscription", "from_subscription")
    others = sorted(params.keys() - {"from_subscription", "expand"})
    if others:
        raise ApiError(
            f"You cannot set `{others[0]}` if `from_subscription` is set.", param=others[0]
        )
    subscription = account.get("subscription", params["from_subscription"], "from_subscription")
    return schedules.create_from(account, subscription)


@api.on(f"GET {_PATH}", sdk.SubscriptionScheduleListParams, f"{PAGING} created customer")
def list_schedules(account: Account, params: Json) -> Json:
    return page(account, _KIND, params, customer=params.get("customer"))


@api.on(
    f"POST {_PATH}/{{id}}",
    sdk.SubscriptionScheduleUpdateParams,
    " ".join(_UPDATABLE),
)
def update(account: Account, params: Json, identifier: str) -> Json:
    schedule = assign(_active(account, identifier), params)
    behavior = params.get("end_behavior", schedule["end_behavior"])
    if behavior not in ("release", "cancel"):
        raise not_modelled(f"end_behavior={behavior}", "end_behavior")
    schedule["default_settings"].update(params.get("default_settings", {}))
    if params.keys() & {"phases", "default_settings"}:
        proration = params.get("proration_behavior", "create_prorations")
        wanted = params.get("phases") or schedule["phases"]
        schedules.set_phases(account, schedule, wanted, proration)
    schedules.set_end_behavior(account, schedule, behavior)
    return account.update(schedule, schedules.UPDATED)


@api.on(
    f"POST {_PATH}/{{id}}/release", sdk.SubscriptionScheduleReleaseParams, "preserve_cancel_date"
)
def release(account: Account, params: Json, identifier: str) -> Json:
    schedule = _active(account, identifier)
    schedules.release(account, schedule, keep_cancel_date=params.get("preserve_cancel_date", False))
    return schedule


@api.on(f"POST {_PATH}/{{id}}/cancel", sdk.SubscriptionScheduleCancelParams, "invoice_now prorate")
def cancel(account: Account, params: Json, identifier: str) -> Json:
    schedule = _active(account, identifier)
    cancellation.cancel(
        account,
        account.get("subscription", schedule["subscription"]),
        invoice_now=params.get("invoice_now", True),
        prorate=params.get("prorate", True),
    )
    return schedule


def _active(account: Account, identifier: str) -> Json:
    schedule = account.get(_KIND, identifier)
    if schedule["status"] != "active":
        raise ApiError(
            "You cannot update, release or cancel a subscription schedule that is"
            f" `{schedule['status']}`."
        )
    return schedule
