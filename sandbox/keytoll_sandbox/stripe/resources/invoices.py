"""Invoices."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page, page_of
from keytoll_sandbox.stripe.errors import ApiError, missing_param, not_modelled, refuse_together
from keytoll_sandbox.stripe.invoices import collection, drafts
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json, subscription_of

_KIND = "invoice"
_EDITABLE = "auto_advance default_payment_method description footer metadata"

api = Endpoints()
api.retrieve("/v1/invoices/{id}", sdk.InvoiceRetrieveParams, _KIND)


@api.on(
    "POST /v1/invoices",
    sdk.InvoiceCreateParams,
    f"{_EDITABLE} collection_method currency customer pending_invoice_items_behavior subscription",
)
def create(account: Account, params: Json) -> Json:
    refuse_together(params, "pending_invoice_items_behavior", "subscription")
    if params.get("collection_method") == "send_invoice":
        raise not_modelled("collection_method=send_invoice", "collection_method")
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
    pending = drafts.pending_items(account, customer["id"])
    if subscription:
        tied = [item for item in pending if subscription_of(item) == subscription["id"]]
        drafts.take_items(account, invoice, tied)
    elif params.get("pending_invoice_items_behavior") == "include":
        drafts.take_items(account, invoice, pending)
    return drafts.publish(account, _edit(account, invoice, params))


@api.on("GET /v1/invoices", sdk.InvoiceListParams, f"{PAGING} created customer status subscription")
def list_invoices(account: Account, params: Json) -> Json:
    facets = {name: params.get(name) for name in ("customer", "status", "subscription")}
    return page(account, _KIND, params, **facets)


@api.on("GET /v1/invoices/{id}/lines", sdk.InvoiceLineItemListParams, PAGING)
def list_lines(account: Account, params: Json, identifier: str) -> Json:
    return page_of(account.get(_KIND, identifier)["_lines"], params)


@api.on("POST /v1/invoices/{id}", sdk.InvoiceUpdateParams, _EDITABLE)
def update(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    if params.keys() & {"auto_advance", "default_payment_method"}:
        _require_unsettled(invoice)
    return account.update(_edit(account, invoice, params), "invoice.updated")


@api.on("POST /v1/invoices/{id}/finalize", sdk.InvoiceFinalizeInvoiceParams, "auto_advance")
def finalize(account: Account, params: Json, identifier: str) -> Json:
    invoice = _edit(account, account.get(_KIND, identifier), params)
    collection.finalize(account, invoice)
    return invoice


@api.on(
    "POST /v1/invoices/{id}/pay",
    sdk.InvoicePayParams,
    "off_session paid_out_of_band payment_method",
)
def pay(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    _require_unsettled(invoice)
    chosen = cards.held_by(
        account, invoice["customer"], params.get("payment_method"), "payment_method"
    )
    if invoice["status"] == "draft":
        collection.finalize(account, invoice)
    if params.get("paid_out_of_band") and invoice["status"] == "open":
        collection.mark_paid(account, invoice, out_of_band=True)
    method = account.get("payment_method", chosen) if chosen else None
    if refusal := collection.collect(account, invoice, method):
        raise refusal.after_work()
    return invoice


@api.on("POST /v1/invoices/{id}/void", sdk.InvoiceVoidInvoiceParams)
def void(account: Account, params: Json, identifier: str) -> Json:
    invoice = account.get(_KIND, identifier)
    if invoice["status"] != "open":
        raise ApiError(f"Only an open invoice can be voided, and this one is {invoice['status']}.")
    collection.void(account, invoice)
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
    cards.held_by(account, invoice["customer"], params.get(param), param)
    if params.get("auto_advance", invoice["auto_advance"]) != invoice["auto_advance"]:
        drafts.set_auto_advance(account, invoice, params["auto_advance"])
    return assign(invoice, params, param, "description", "footer")


def _require_unsettled(invoice: Json) -> None:
    if invoice["status"] not in ("draft", "open"):
        raise ApiError(f"Invoice is already {invoice['status']}")
