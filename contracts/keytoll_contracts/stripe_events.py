"""Taking from a Stripe event the little that billing is sent."""

from typing import Any

from keytoll_contracts.billing import FreeRenewal, TakeStripeEvent

_RENEWAL_CHANGES = {"items", "latest_invoice", "current_period_start", "current_period_end"}


def command_for(event: dict[str, Any]) -> TakeStripeEvent:
    """Ids are the only part of an event that every API version writes alike.

    Raises KeyError, AttributeError or ValueError for what is not an event.
    """
    data = event.get("data") or {}
    subject = data.get("object") or {}
    customer = subject if subject.get("object") == "customer" else subject.get("customer")
    try:
        free_renewal = _free_renewal(event["type"], subject, data.get("previous_attributes"))
    except (LookupError, TypeError, ValueError):
        free_renewal = None  # another version's shape, so billing reads Stripe as usual
    return TakeStripeEvent(
        event_id=event["id"],
        event_type=event["type"],
        object_id=subject.get("id"),
        customer_id=customer.get("id") if isinstance(customer, dict) else customer,
        free_renewal=free_renewal,
    )


def _free_renewal(event_type: str, subject: Any, previous: Any) -> FreeRenewal | None:
    if event_type in ("invoice.created", "invoice.paid"):
        if (subject["billing_reason"], subject["subtotal"]) != ("subscription_cycle", 0):
            return None
        details = subject["parent"]["subscription_details"]
        return FreeRenewal(subscription_id=details["subscription"])
    if event_type != "customer.subscription.updated" or not _RENEWAL_CHANGES.issuperset(previous):
        return None
    (item,), (old_item,) = subject["items"]["data"], previous["items"]["data"]
    same_terms = (item["price"]["id"], item["quantity"]) == (
        old_item["price"]["id"],
        old_item["quantity"],
    )
    if subject["status"] != "active" or item["price"]["unit_amount"] != 0 or not same_terms:
        return None
    return FreeRenewal(subscription_id=subject["id"], period_end=item["current_period_end"])
