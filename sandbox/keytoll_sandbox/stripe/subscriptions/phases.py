"""A schedule's phase describes the whole subscription: what it leaves out is unset."""

from keytoll_sandbox.stripe.metadata import merged_metadata
from keytoll_sandbox.stripe.store import Json

_INVOICE_TEXTS = ("description", "footer")
_INHERITED = (
    *("billing_cycle_anchor", "collection_method", "default_payment_method", "description"),
    "invoice_settings",
)


def default_settings() -> Json:
    return dict.fromkeys(_INHERITED) | {
        "billing_cycle_anchor": "automatic",
        "collection_method": "charge_automatically",
    }


def new_phase(params: Json, currency: str, start: int, end: int) -> Json:
    return {
        "start_date": start,
        "end_date": end,
        "currency": currency,
        "items": [phase_item(item) for item in params["items"]],
        "add_invoice_items": [],
        "default_tax_rates": params.get("default_tax_rates") or [],
        "discounts": _discounts(params.get("discounts")),
        "metadata": merged_metadata({}, params),
        "proration_behavior": params.get("proration_behavior", "create_prorations"),
        "trial_end": params.get("trial_end"),
        **{name: params.get(name) for name in _INHERITED},
        # Keeps the empty values, which remove keys from the subscription's metadata.
        "_metadata": params.get("metadata") or {},
        # `discounts=""` arrives as None, and also refuses the customer's own discount.
        "_ignores_customer_discount": params.get("discounts", []) is None,
    }


def phase_item(params: Json) -> Json:
    return {
        "price": params["price"],
        "plan": params["price"],
        "quantity": params.get("quantity", 1),
        "discounts": _discounts(params.get("discounts")),
        "metadata": merged_metadata({}, params),
        "tax_rates": params.get("tax_rates") or [],
    }


def settings_of(subscription: Json) -> Json:
    """The fields of a phase that would leave the subscription as it is."""
    invoice_settings = None
    if subscription["days_until_due"] is not None or subscription["invoice_settings"]:
        days = {"days_until_due": subscription["days_until_due"]}
        invoice_settings = subscription["invoice_settings"] | days
    trial_end = None
    if subscription["status"] == "trialing":
        trial_end = subscription["trial_end"]
    return {
        "items": [
            phase_item(item | {"discounts": _kept(item["discounts"])})
            for item in subscription["_items"]
        ],
        "collection_method": subscription["collection_method"],
        "default_payment_method": subscription["default_payment_method"],
        "default_tax_rates": subscription["default_tax_rates"],
        "description": subscription["description"],
        "discounts": _kept(subscription["discounts"]),
        "invoice_settings": invoice_settings,
        "trial_end": trial_end,
    }


def setting(schedule: Json, phase: Json, name: str) -> object:
    return phase[name] or schedule["default_settings"][name]


def subscription_params(schedule: Json, phase: Json) -> Json:
    """The update that entering the phase makes, apart from its items and discounts."""
    given = phase["invoice_settings"] or schedule["default_settings"]["invoice_settings"] or {}
    return {
        "collection_method": setting(schedule, phase, "collection_method"),
        "days_until_due": given.get("days_until_due"),
        "default_payment_method": setting(schedule, phase, "default_payment_method"),
        "default_tax_rates": phase["default_tax_rates"],
        "description": setting(schedule, phase, "description"),
        "invoice_settings": {name: given[name] for name in _INVOICE_TEXTS if given.get(name)},
        "metadata": phase.get("_metadata", phase["metadata"]),
    }


def _kept(identifiers: list[str]) -> list[Json]:
    return _discounts([{"discount": identifier} for identifier in identifiers])


def _discounts(entries: list[Json] | None) -> list[Json]:
    empty = dict.fromkeys(("coupon", "discount", "promotion_code"))
    return [empty | entry for entry in entries or []]
