"""Updating a subscription in mid-period: its prorations, and the payment for them."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import collection, discounts, drafts, lifecycle
from keytoll_sandbox.stripe.invoices import items as invoice_items
from keytoll_sandbox.stripe.metadata import merged_metadata
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import periods, pricing, status, terms

_WAIT_FOR_PAYMENT = ("metadata", "cancel_at", "cancel_at_period_end")


def update(
    account: Account,
    subscription: Json,
    items: list[Json],
    params: Json,
    *,
    on_session: bool = False,
) -> None:
    moment = _proration_date(subscription, params)
    terms.configure(account, subscription, params)
    updated = subscription | {"_items": items}
    if "discounts" in params:
        updated["discounts"] = discounts.redeem(
            account, params["discounts"], subscription["customer"], subscription=subscription["id"]
        )
    restarts = _starts_new_period(account, subscription, items, params)
    before = subscription["_items"]
    repriced = restarts or pricing.changed(items, before) or pricing.changed(before, items)
    behavior = params.get("proration_behavior", "create_prorations")
    prorates = repriced and behavior != "none" and subscription["status"] != "trialing"
    if repriced:
        lifecycle.discard_pending_update(account, subscription)
    if prorates and restarts:
        pricing.credit_unused_time(account, subscription, before, moment)
    elif prorates:
        pricing.prorate(account, subscription, updated, moment)
    planned: Json = {
        "items": items,
        "discounts": updated["discounts"],
        "anchor": moment if restarts else None,
        "params": {name: params[name] for name in _WAIT_FOR_PAYMENT if name in params},
    }
    owed = prorates and invoice_items.pending(account, subscription["customer"], subscription["id"])
    if restarts or (behavior == "always_invoice" and owed):
        invoice = _draft(account, updated, moment, restarts)
        subscription["latest_invoice"] = invoice["id"]
        _bill(account, subscription, planned, invoice, params.get("payment_behavior"), on_session)
    else:
        terms.apply_update(account, subscription, planned)
    account.update(subscription, terms.UPDATED)


def charge_now(account: Account, invoice: Json, behavior: str | None, on_session: bool) -> None:
    """The payment that is tried within the call that creates or updates a subscription."""
    method = collection.default_payment_method(account, invoice)
    if method and method["type"] != "card" and invoice["status"] == "open":
        # If this debit bounces, the invoice is voided and the status stays as it is.
        invoice["_spares_status"] = True
    error = collection.collect(account, invoice, method, on_session=on_session)
    # A decline (402) can leave the invoice open. Having no payment method fails the call.
    if error and (behavior == "error_if_incomplete" or error.status != 402):
        raise error


def _draft(account: Account, updated: Json, moment: int, restarts: bool) -> Json:
    invoice = drafts.for_subscription(account, updated, "subscription_update", moment)
    if restarts:
        end = periods.shift(moment, terms.recurrence(account, updated["_items"]))
        pricing.charge_period(account, invoice, updated, (moment, end), Fraction(1))
    return invoice


def _bill(
    account: Account,
    subscription: Json,
    planned: Json,
    invoice: Json,
    behavior: str | None,
    on_session: bool,
) -> None:
    waits = behavior == "pending_if_incomplete" and not subscription["pause_collection"]
    if not waits:
        terms.apply_update(account, subscription, planned)
    if drafts.is_kept_as_draft(invoice):
        drafts.create(account, invoice)
        return
    invoice.update(auto_advance=not waits, _spares_status=waits)
    lifecycle.finalize(account, drafts.create(account, invoice))
    if invoice["status"] == "open" and invoice["collection_method"] == "send_invoice":
        lifecycle.send(account, invoice)
    elif invoice["status"] == "open" and behavior == "default_incomplete":
        status.after_missed_payment(account, invoice)
    elif invoice["status"] == "open":
        charge_now(account, invoice, behavior, on_session)
    # Stripe does not wait for a bank debit to arrive.
    if waits and (invoice["status"] == "paid" or invoice.get("_processing")):
        terms.apply_update(account, subscription, planned)
    elif waits:
        _hold_until_paid(account, subscription, planned, invoice)


def _hold_until_paid(account: Account, subscription: Json, planned: Json, invoice: Json) -> None:
    expires_at = min(now() + lifecycle.PAYMENT_WINDOW, terms.next_boundary(account, subscription))
    params = planned["params"]
    metadata = None
    if "metadata" in params:
        metadata = merged_metadata(subscription["metadata"], params)
    subscription["_pending"] = planned | {"invoice": invoice["id"]}
    subscription["pending_update"] = {
        "billing_cycle_anchor": planned["anchor"],
        "cancel_at_period_end": params.get("cancel_at_period_end"),
        "expires_at": expires_at,
        "metadata": metadata,
        "subscription_items": planned["items"],
        "trial_end": None,
    }
    account.set_timer("lapse", invoice, expires_at)


def _proration_date(subscription: Json, params: Json) -> int:
    start, end = terms.period(subscription)
    if not start <= params.get("proration_date", start) <= end:
        raise ApiError("proration_date must be within the current period.", param="proration_date")
    return int(params.get("proration_date", terms.clock(subscription)))


def _starts_new_period(
    account: Account, subscription: Json, items: list[Json], params: Json
) -> bool:
    if params.get("billing_cycle_anchor", {}).get("type") == "now":
        return True
    if subscription["status"] == "trialing":
        return params.get("trial_end") == "now"
    before = subscription["_items"]
    if terms.recurrence(account, items) != terms.recurrence(account, before):
        return True
    was_free = not any(pricing.list_amount(account, item) for item in before)
    is_free = not any(pricing.list_amount(account, item) for item in items)
    return subscription["billing_mode"]["type"] == "classic" and was_free and not is_free
