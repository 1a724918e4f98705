"""Draft invoices."""

from keytoll_sandbox.stripe import settings
from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.clock import DAY, now, precise_now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import discounts, items, totals
from keytoll_sandbox.stripe.store import Json

MAX_LINES = 250


def new_invoice(account: Account, customer: Json, subscription: Json | None, reason: str) -> Json:
    parent = None
    if subscription:
        details = {"subscription": subscription["id"], "metadata": dict(subscription["metadata"])}
        parent = {
            "type": "subscription_details",
            "quote_details": None,
            "subscription_details": details,
        }
    return new_object(
        "invoice",
        "in",
        customer=customer["id"],
        customer_email=customer["email"],
        customer_name=customer["name"],
        currency=(subscription or customer)["currency"] or "usd",
        parent=parent,
        billing_reason=reason,
        status="draft",
        collection_method="charge_automatically",
        status_transitions=dict.fromkeys(
            ("finalized_at", "marked_uncollectible_at", "paid_at", "voided_at")
        ),
        amount_paid=0,
        amount_overpaid=0,
        attempt_count=0,
        attempted=False,
        auto_advance=False,
        default_tax_rates=[],
        discounts=discounts.of_customer(account, customer, now()),
        metadata={},
        period_start=now(),
        period_end=now(),
        _lines=[],
        **dict.fromkeys(
            (
                *("automatically_finalizes_at", "default_payment_method", "description"),
                *("due_date", "effective_at", "ending_balance", "footer", "hosted_invoice_url"),
                *("invoice_pdf", "last_finalization_error", "next_payment_attempt", "number"),
                "status_details",
            )
        ),
    )


def for_subscription(account: Account, subscription: Json, reason: str, moment: int) -> Json:
    """The subscription's next invoice, with its pending items, not yet saved."""
    customer = account.get("customer", subscription["customer"])
    invoice = new_invoice(account, customer, subscription, reason)
    invoice.update(
        collection_method=subscription["collection_method"],
        default_tax_rates=subscription["default_tax_rates"],
        description=subscription["invoice_settings"].get("description"),
        discounts=discounts.of_subscription(account, subscription, moment),
        footer=subscription["invoice_settings"].get("footer"),
    )
    if invoice["collection_method"] == "send_invoice":
        invoice["due_date"] = now() + subscription["days_until_due"] * DAY
    if subscription["pause_collection"]:
        invoice["_pause_behavior"] = subscription["pause_collection"]["behavior"]
    take_items(account, invoice, items.pending(account, customer["id"], subscription["id"]))
    subscription["latest_invoice"] = invoice["id"]
    return invoice


def take_items(account: Account, invoice: Json, pending: list[Json]) -> None:
    in_currency = [item for item in pending if item["currency"] == invoice["currency"]]
    for item in in_currency[:MAX_LINES]:
        item.update(invoice=invoice["id"], _status="invoiced")
        account.save(item)
        invoice["_lines"].append(items.line_for(item))


def create(account: Account, invoice: Json) -> Json:
    return account.save(totals.add_up(account, invoice), "invoice.created")


def set_auto_advance(
    account: Account, invoice: Json, enabled: bool, wait: float | None = None
) -> None:
    invoice.update(auto_advance=enabled, automatically_finalizes_at=None, next_payment_attempt=None)
    if not enabled or invoice["attempted"]:
        account.clear_timer("advance", invoice)
        return
    if wait is None:
        wait = settings.load(account.store).draft_seconds
    due = precise_now() + wait
    account.set_timer("advance", invoice, due)
    if invoice["status"] == "draft":
        invoice["automatically_finalizes_at"] = int(due)
    if invoice["collection_method"] == "charge_automatically":
        invoice["next_payment_attempt"] = int(due)


def is_kept_as_draft(invoice: Json) -> bool:
    return invoice.get("_pause_behavior") == "keep_as_draft"


def require_draft(invoice: Json, param: str | None = None) -> None:
    if invoice["status"] != "draft":
        raise ApiError(
            f"The invoice {invoice['id']} is no longer a draft, and cannot be edited.",
            code="invoice_not_editable",
            param=param,
        )


def check_payment_terms(collection_method: str, due: int | None, param: str) -> None:
    """`due` is a number of days or a date. An invoice that is sent needs one; no other has one."""
    if collection_method == "send_invoice" and due is None:
        raise ApiError(
            "If `collection_method` is `send_invoice`, you must specify `days_until_due`.",
            param=param,
        )
    if collection_method != "send_invoice" and due is not None:
        raise ApiError(
            "A due date can only be set if `collection_method` is `send_invoice`.", param=param
        )
    if due is not None and due < 0:
        raise ApiError(f"{param} cannot be negative.", param=param)


def adopt_currency(account: Account, customer: Json, currency: str) -> None:
    if customer["currency"] not in (None, currency):
        raise ApiError("You cannot combine currencies on a single customer.", param="currency")
    customer["currency"] = currency
    account.update(customer, "customer.updated")
