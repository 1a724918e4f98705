"""Invoice items."""

from fractions import Fraction

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page
from keytoll_sandbox.stripe.errors import ApiError, missing_param, not_modelled, refuse_together
from keytoll_sandbox.stripe.invoices import currencies, drafts, items, taxes, totals
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.store import Json

_KIND = "invoiceitem"

api = Endpoints()
api.retrieve("/v1/invoiceitems/{id}", sdk.InvoiceItemRetrieveParams, _KIND)


@api.on(
    "POST /v1/invoiceitems",
    sdk.InvoiceItemCreateParams,
    "amount currency customer description discountable invoice metadata period quantity"
    " pricing.price subscription tax_rates unit_amount_decimal",
)
def create(account: Account, params: Json) -> Json:
    if "customer" not in params:
        raise missing_param("customer")
    customer = account.get("customer", params["customer"], "customer")
    price = _price(account, params)
    currency = price["currency"] if price else params.get("currency", customer["currency"])
    if not currency:
        raise missing_param("currency")
    drafts.adopt_currency(account, customer, currency.lower())
    if "subscription" in params and _owned(account, "subscription", params)["ended_at"]:
        raise ApiError(
            "An item cannot be added to a subscription that ended.", param="subscription"
        )
    if "period" in params and params["period"]["end"] < params["period"]["start"]:
        raise ApiError("A period cannot end before it starts.", param="period[end]")
    if price:
        item = items.item_at_price(account, customer["id"], price, params.get("quantity", 1))
    else:
        item = items.new_item(
            customer["id"], customer["currency"], _amount(params), params.get("subscription")
        )
    assign(item, params, "description", "discountable", "period", "quantity")
    item["quantity_decimal"] = str(item["quantity"])
    item["tax_rates"] = taxes.checked_rates(account, params.get("tax_rates"), "tax_rates")
    currencies.check_step(item["amount"], item["currency"], "amount")
    if "invoice" in params:
        invoice = _owned(account, "invoice", params)
        drafts.require_draft(invoice, "invoice")
        if len(invoice["_lines"]) >= drafts.MAX_LINES or invoice["currency"] != item["currency"]:
            raise ApiError("An invoice takes up to 250 items, in one currency.", param="invoice")
        drafts.take_items(account, invoice, [item])
        account.update(totals.add_up(account, invoice), "invoice.updated")
    return account.save(item, "invoiceitem.created")


@api.on(
    "GET /v1/invoiceitems", sdk.InvoiceItemListParams, f"{PAGING} created customer invoice pending"
)
def list_items(account: Account, params: Json) -> Json:
    return page(
        account,
        _KIND,
        params,
        customer=params.get("customer"),
        label=params.get("invoice"),
        status={None: None, True: "pending", False: "invoiced"}[params.get("pending")],
    )


@api.on("DELETE /v1/invoiceitems/{id}", sdk.InvoiceItemDeleteParams)
def delete(account: Account, params: Json, identifier: str) -> Json:
    item = account.get(_KIND, identifier)
    if item["invoice"]:
        invoice = account.get("invoice", item["invoice"])
        drafts.require_draft(invoice)
        invoice["_lines"] = [
            line for line in invoice["_lines"] if items.item_behind(line) != identifier
        ]
        account.update(totals.add_up(account, invoice), "invoice.updated")
    return account.delete(item, "invoiceitem.deleted")


def _price(account: Account, params: Json) -> Json | None:
    if params.get("quantity", 1) < 0:
        raise ApiError("A quantity cannot be negative.", param="quantity")
    if "pricing" not in params:
        return None
    refuse_together(params, "amount", "pricing")
    refuse_together(params, "unit_amount_decimal", "pricing")
    if "subscription" in params:
        raise not_modelled("an item with both a price and a subscription", "subscription")
    return items.one_time_price(account, params["pricing"]["price"], "pricing[price]")


def _amount(params: Json) -> int:
    refuse_together(params, "amount", "unit_amount_decimal")
    refuse_together(params, "amount", "quantity")
    if not params.keys() & {"amount", "unit_amount_decimal"}:
        raise missing_param("amount")
    if "amount" in params:
        return int(params["amount"])
    unit = Fraction(params["unit_amount_decimal"])
    return currencies.to_cents(unit * params.get("quantity", 1))


def _owned(account: Account, kind: str, params: Json) -> Json:
    record = account.get(kind, params[kind], kind)
    if record["customer"] != params["customer"]:
        raise ApiError(f"The {kind} belongs to another customer.", param=kind)
    return record
