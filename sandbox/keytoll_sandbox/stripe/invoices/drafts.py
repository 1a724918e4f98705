"""Invoice items, and the draft invoices that gather them."""

import time
from fractions import Fraction

from keytoll_sandbox.stripe.account import Account, new_id, new_object
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Json, subscription_of
from keytoll_sandbox.stripe.subscriptions import periods

ADVANCE_SECONDS = 2
MAX_LINES = 250


def new_item(customer: str, currency: str, amount: int, subscription: str | None) -> Json:
    details = {"subscription": subscription}
    return {
        "id": new_id("ii"),
        "object": "invoiceitem",
        "livemode": False,
        "date": now(),
        "customer": customer,
        "currency": currency,
        "amount": amount,
        "description": None,
        "discountable": True,
        "discounts": [],
        "invoice": None,
        "metadata": {},
        "parent": subscription
        and {"type": "subscription_details", "subscription_details": details},
        "period": {"start": now(), "end": now()},
        "pricing": None,
        "proration": False,
        "quantity": 1,
        "quantity_decimal": "1",
        "_status": "pending",
    }


def add_proration(
    account: Account,
    subscription: Json,
    priced: tuple[str, int],
    share: Fraction,
    span: tuple[int, int],
) -> None:
    """A pending charge for a share of a period, or a credit when the share is negative."""
    price, quantity = account.get("price", priced[0]), priced[1]
    amount = periods.to_cents(price["unit_amount"] * quantity * share)
    if not amount:
        return
    item = new_item(subscription["customer"], price["currency"], amount, subscription["id"])
    name = account.get("product", price["product"])["name"]
    item["parent"]["subscription_details"]["subscription_item"] = subscription["_items"][0]["id"]
    item.update(
        description=f"{'Remaining' if amount > 0 else 'Unused'} time on {name}",
        discountable=False,
        period={"start": span[0], "end": span[1]},
        pricing=_pricing(price),
        proration=True,
        quantity=quantity,
        quantity_decimal=str(quantity),
    )
    account.save(item, "invoiceitem.created")


def pending_items(account: Account, customer: str, subscription: str | None = None) -> list[Json]:
    """A subscription's invoice leaves alone the items that are tied to another."""
    return [
        item
        for item in account.all("invoiceitem", customer=customer, status="pending")
        if subscription is None or subscription_of(item) in (None, subscription)
    ]


def new_invoice(account: Account, customer: Json, subscription: Json | None, reason: str) -> Json:
    parent = subscription and {
        "type": "subscription_details",
        "quote_details": None,
        "subscription_details": {
            "subscription": subscription["id"],
            "metadata": dict(subscription["metadata"]),
        },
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
        discounts=[],
        metadata={},
        period_start=now(),
        period_end=now(),
        _lines=[],
        **dict.fromkeys(
            (
                *("automatically_finalizes_at", "default_payment_method", "description"),
                *("due_date", "effective_at", "ending_balance", "footer", "hosted_invoice_url"),
                *("invoice_pdf", "last_finalization_error", "next_payment_attempt", "number"),
            )
        ),
    )


def for_subscription(account: Account, subscription: Json, reason: str) -> Json:
    """The subscription's next invoice, with its pending items, not yet saved."""
    customer = account.get("customer", subscription["customer"])
    invoice = new_invoice(account, customer, subscription, reason)
    take_items(account, invoice, pending_items(account, customer["id"], subscription["id"]))
    subscription["latest_invoice"] = invoice["id"]
    return invoice


def take_items(account: Account, invoice: Json, items: list[Json]) -> None:
    for item in [item for item in items if item["currency"] == invoice["currency"]][:MAX_LINES]:
        item.update(invoice=invoice["id"], _status="invoiced")
        account.save(item)
        invoice["_lines"].append(line_for(item))


def line_for(item: Json) -> Json:
    details = {"invoice_item": item["id"], "subscription": subscription_of(item)}
    if item["proration"]:
        details |= item["parent"]["subscription_details"]
    copied = ("amount", "currency", "description", "invoice", "metadata", "period", "pricing")
    return _line(
        "subscription_item_details" if item["proration"] else "invoice_item_details",
        details | {"proration": item["proration"]},
        {name: item[name] for name in (*copied, "quantity", "quantity_decimal")},
    )


def item_behind(line: Json) -> str | None:
    identifier: str | None = line["parent"][line["parent"]["type"]]["invoice_item"]
    return identifier


def charge_period(
    account: Account, invoice: Json, items: list[Json], span: tuple[int, int], share: Fraction
) -> None:
    """One line for each subscription item. A share of 0 is a trial."""
    for item in items:
        price = account.get("price", item["price"])
        name = account.get("product", price["product"])["name"]
        details = {
            "invoice_item": None,
            "proration": 0 < share < 1,
            "subscription": item["subscription"],
            "subscription_item": item["id"],
        }
        fields = {
            "amount": periods.to_cents(price["unit_amount"] * item["quantity"] * share),
            "currency": price["currency"],
            "description": f"{item['quantity']} x {name}" if share else f"Free trial for {name}",
            "invoice": invoice["id"],
            "metadata": invoice["parent"]["subscription_details"]["metadata"],
            "period": {"start": span[0], "end": span[1]},
            "pricing": _pricing(price),
            "quantity": item["quantity"],
            "quantity_decimal": str(item["quantity"]),
        }
        invoice["_lines"].append(_line("subscription_item_details", details, fields))


def add_up(account: Account, invoice: Json) -> Json:
    total = sum(line["amount"] for line in invoice["_lines"])
    balance = (account.store.load("customer", invoice["customer"]) or {})["balance"]
    due = max(total + balance, 0)
    invoice.update(
        dict.fromkeys(
            ("subtotal", "subtotal_excluding_tax", "total", "total_excluding_tax"), total
        ),
        starting_balance=balance,
        amount_due=due,
        amount_remaining=due,
    )
    return invoice


def publish(account: Account, invoice: Json) -> Json:
    return account.save(add_up(account, invoice), "invoice.created")


def set_auto_advance(
    account: Account, invoice: Json, enabled: bool, wait: float = ADVANCE_SECONDS
) -> None:
    due = time.time() + wait
    waiting = enabled and not invoice["attempted"]
    invoice.update(
        auto_advance=enabled,
        automatically_finalizes_at=int(due) if waiting and invoice["status"] == "draft" else None,
        next_payment_attempt=int(due) if waiting else None,
    )
    if waiting:
        account.set_timer("advance", invoice, due)
    else:
        account.clear_timer("advance", invoice)


def require_draft(invoice: Json, param: str | None = None) -> None:
    if invoice["status"] != "draft":
        raise ApiError(
            f"The invoice {invoice['id']} is no longer a draft, and cannot be edited.",
            code="invoice_not_editable",
            param=param,
        )


def adopt_currency(account: Account, customer: Json, currency: str) -> None:
    if customer["currency"] not in (None, currency):
        raise ApiError("You cannot combine currencies on a single customer.", param="currency")
    customer["currency"] = currency
    account.update(customer, "customer.updated")


def _pricing(price: Json) -> Json:
    return {
        "type": "price_details",
        "price_details": {"price": price["id"], "product": price["product"]},
        "unit_amount_decimal": price["unit_amount_decimal"],
    }


def _line(parent_type: str, details: Json, fields: Json) -> Json:
    parents = dict.fromkeys(("invoice_item_details", "subscription_item_details"))
    return {
        "id": new_id("il"),
        "object": "line_item",
        "livemode": False,
        "discounts": [],
        "parent": {**parents, "type": parent_type, parent_type: details},
        "subtotal": fields["amount"],
        **fields,
    }
