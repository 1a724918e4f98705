"""Invoices."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page, page_of
from keytoll_sandbox.stripe.clock import DAY
from keytoll_sandbox.stripe.errors import ApiError, missing_param, refuse_together
from keytoll_sandbox.stripe.invoices import (
    collection,
    discounts,
    drafts,
    items,
    lifecycle,
    taxes,
    totals,
)
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json, subscription_of

_KIND = "invoice"
_EDITABLE = "auto_advance default_payment_method description footer metadata"
_DRAFT_ONLY = "collection_method days_until_due default_tax_rates discounts due_date"
_MODELLED = (
    f"{_EDITABLE} collection_method days_until_due default_tax_rates discounts.coupon"
    " discounts.discount due_date"
)

api = Endpoints()
api.retrieve("/v1/invoices/{id}", sdk.InvoiceRetrieveParams, _KIND)


@api.on(
    "POST /v1/invoices",
    sdk.InvoiceCreateParams,
    f"{_MODELLED} currency customer pending_invoice_items_behavior subscription",
)
def create(account: Account, params: Json) -> Json:
    refuse_together(params, "pending_invoice_items_behavior", "subscription")
    subscription = None
    if "subscription" in params:
        subscription = account.get("subscription", params["subscription"], "subscription")
        if params.setdefault("customer", subscription["customer"]) != subscription["customer"]:
            raise ApiError("The subscription belongs to another customer.", param="subscription")
    if "customer" not in params:
        raise missing_param("customer")
    customer = account.get("customer", params["customer"], "customer")
    invoice = drafts.new_invoice(account, customer, subscription, "manual")
    if "currency" in params:
        invoice["currency"] = params["currency"].lower()
    pending = items.pending(account, customer["id"])
    if subscription:
        tied = [item for item in pending if subscription_of(item) == subscription["id"]]
        drafts.take_items(account, invoice, tied)
    elif params.get("pending_invoice_items_behavior") == "include":
        drafts.take_items(account, invoice, pending)
    _edit_draft(account, invoice, params)
    return drafts.create(account, _edit(account, invoice, params))


@api.on("GET /v1/invoices", sdk.InvoiceListParams, f"{PAGING} created customer status subscription")
def list_invoices(account: Account, params: Json) -> Json:
    filters = {name: params.get(name) for name in ("customer", "status", "subscription")}
    return page(account, _KIND, params, **filters)


@api.on("GET /v1/invoices/{id}/lines", sdk.InvoiceLineItemListParams, PAGING)
def list_lines(account: Account, params: Json, identifier: str) -> Json:
    return page_of(account.get(_KIND, identifier)["_lines"], params)


@api.on("POST /v1/invoices/{id}", sdk.InvoiceUpdateParams, _MODELLED)
def update(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    if params.keys() & {"auto_advance", "default_payment_method"}:
        _require_unsettled(invoice)
    if params.keys() & _DRAFT_ONLY.split():
        drafts.require_draft(invoice)
        _edit_draft(account, invoice, params)
    return account.update(_edit(account, invoice, params), "invoice.updated")


@api.on("POST /v1/invoices/{id}/finalize", sdk.InvoiceFinalizeInvoiceParams, "auto_advance")
def finalize(account: Account, params: Json, identifier: str) -> Json:
    invoice = _edit(account, account.get(_KIND, identifier), params)
    lifecycle.finalize(account, invoice)
    return invoice


@api.on(
    "POST /v1/invoices/{id}/pay",
    sdk.InvoicePayParams,
    "off_session paid_out_of_band payment_method",
)
def pay(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    lifecycle.require_open(invoice, "draft", "uncollectible")
    chosen = cards.require_attached(
        account, invoice["customer"], params.get("payment_method"), "payment_method"
    )
    if invoice["status"] == "draft":
        lifecycle.finalize(account, invoice)
    if params.get("paid_out_of_band") and invoice["status"] in ("open", "uncollectible"):
        lifecycle.mark_paid(account, invoice, out_of_band=True)
    method = account.get("payment_method", chosen) if chosen else None
    error = collection.collect(account, invoice, method)
    if error:
        raise error.after_work()
    return invoice


@api.on("POST /v1/invoices/{id}/void", sdk.InvoiceVoidInvoiceParams)
def void(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    lifecycle.require_open(invoice, "uncollectible")
    lifecycle.void(account, invoice)
    return invoice


@api.on("POST /v1/invoices/{id}/mark_uncollectible", sdk.InvoiceMarkUncollectibleParams)
def mark_uncollectible(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    lifecycle.require_open(invoice)
    lifecycle.mark_uncollectible(account, invoice, "user_forgiven")
    return invoice


@api.on("POST /v1/invoices/{id}/send", sdk.InvoiceSendInvoiceParams)
def send(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    if invoice["collection_method"] != "send_invoice":
        raise ApiError("You can only send an invoice whose collection method is 'send_invoice'.")
    if invoice["status"] == "draft":
        lifecycle.finalize(account, invoice)
    lifecycle.send(account, invoice)
    return invoice


@api.on("DELETE /v1/invoices/{id}", sdk.InvoiceDeleteParams)
def delete(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    drafts.require_draft(invoice)
    if invoice["billing_reason"] != "manual":
        raise ApiError("You can't delete invoices created by subscriptions.")
    for item in account.all("invoiceitem", label=identifier):
        account.delete(item, "invoiceitem.deleted")
    account.clear_timer("advance", invoice)
    return account.delete(invoice, "invoice.deleted")


def _edit(account: Account, invoice: Json, params: Json) -> Json:
    param = "default_payment_method"
    cards.require_attached(account, invoice["customer"], params.get(param), param)
    if params.get("auto_advance", invoice["auto_advance"]) != invoice["auto_advance"]:
        drafts.set_auto_advance(account, invoice, params["auto_advance"])
    return assign(invoice, params, param, "description", "footer")


def _edit_draft(account: Account, invoice: Json, params: Json) -> None:
    refuse_together(params, "days_until_due", "due_date")
    if params.get("collection_method") == "charge_automatically":
        invoice["due_date"] = None
    assign(invoice, params, "collection_method", "due_date")
    if "days_until_due" in params:
        invoice["due_date"] = invoice["created"] + params["days_until_due"] * DAY
    due = params.get("days_until_due", invoice["due_date"])
    drafts.check_payment_terms(invoice["collection_method"], due, "days_until_due")
    if "discounts" in params:
        invoice["discounts"] = discounts.redeem(
            account, params["discounts"], invoice["customer"], invoice=invoice["id"]
        )
    if "default_tax_rates" in params:
        invoice["default_tax_rates"] = taxes.checked_rates(
            account, params["default_tax_rates"], "default_tax_rates"
        )
    totals.add_up(account, invoice)


def _require_unsettled(invoice: Json) -> None:
    if invoice["status"] not in ("draft", "open"):
        raise ApiError(f"Invoice is already {invoice['status']}")
