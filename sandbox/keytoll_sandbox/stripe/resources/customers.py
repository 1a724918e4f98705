"""Customers."""

from stripe import params as sdk

from keytoll_sandbox.stripe import customers
from keytoll_sandbox.stripe.account import Account, tombstone
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import page
from keytoll_sandbox.stripe.errors import no_such, not_modelled
from keytoll_sandbox.stripe.invoices import balances, drafts
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.pages import checkouts
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import cancellation

_PLAIN = ("balance", "description", "email", "name", "phone", "preferred_locales")
_MODELLED = " ".join([*_PLAIN, "metadata", "invoice_settings.default_payment_method"])

api = Endpoints()


@api.on("POST /v1/customers", sdk.CustomerCreateParams, f"{_MODELLED} payment_method")
def create(account: Account, params: Json) -> Json:
    customer = assign(customers.new_customer(params.get("email")), params, *_PLAIN)
    default = params.get("invoice_settings", {}).get("default_payment_method")
    given = params.get("payment_method")
    if given:
        method = cards.resolve(account, given, "payment_method")
        cards.attach(account, method, customer["id"])
        default = method["id"] if default == given else default
    _set_default(account, customer, default)
    return account.save(customer, "customer.created")


@api.on("GET /v1/customers", sdk.CustomerListParams, f"{PAGING} created email")
def list_customers(account: Account, params: Json) -> Json:
    return page(account, "customer", params, label=params.get("email"))


@api.on("GET /v1/customers/search", sdk.CustomerSearchParams, "query limit page")
def search(account: Account, params: Json) -> Json:
    raise not_modelled("a search for customers")


@api.on("GET /v1/customers/{id}", sdk.CustomerRetrieveParams)
def retrieve(account: Account, params: Json, identifier: str) -> Json:
    customer = account.store.load("customer", identifier)
    if customer is None:
        raise no_such("customer", identifier)
    return tombstone(customer) if customer.get("_gone") else customer


@api.on("POST /v1/customers/{id}", sdk.CustomerUpdateParams, _MODELLED)
def update(account: Account, params: Json, identifier: str) -> Json:
    customers.checked_email(params.get("email"))
    customer = account.get("customer", identifier)
    difference = params.get("balance", customer["balance"]) - customer["balance"]
    if difference:
        balances.adjust(account, customer, difference, "adjustment")
    assign(customer, params, *_PLAIN)
    if "invoice_settings" in params:
        _set_default(account, customer, params["invoice_settings"]["default_payment_method"])
    return account.update(customer, "customer.updated")


@api.on("DELETE /v1/customers/{id}", sdk.CustomerDeleteParams)
def delete(account: Account, params: Json, identifier: str) -> Json:
    customer = account.get("customer", identifier)
    for subscription in account.all("subscription", customer=identifier):
        if not subscription["ended_at"]:
            cancellation.cancel(account, subscription)
    for checkout in account.all("checkout.session", customer=identifier, status="open"):
        checkouts.expire(account, checkout)
    for invoice in account.all("invoice", customer=identifier):
        drafts.set_auto_advance(account, invoice, False)
        account.save(invoice)
    for method in account.all("payment_method", customer=identifier):
        account.save(method | {"customer": None, "_detached": True})
    return account.delete(customer, "customer.deleted")


@api.on(
    "POST /v1/customers/{id}/balance_transactions",
    sdk.CustomerBalanceTransactionCreateParams,
    "amount currency description metadata",
)
def adjust_balance(account: Account, params: Json, identifier: str) -> Json:
    customer = account.get("customer", identifier)
    drafts.adopt_currency(account, customer, params["currency"].lower())
    transaction = balances.adjust(account, customer, params["amount"], "adjustment")
    return account.save(assign(transaction, params, "description"))


@api.on(
    "GET /v1/customers/{id}/balance_transactions", sdk.CustomerBalanceTransactionListParams, PAGING
)
def list_balance_transactions(account: Account, params: Json, identifier: str) -> Json:
    return page(account, "customer_balance_transaction", params, customer=identifier)


def _set_default(account: Account, customer: Json, method: str | None) -> None:
    customer["invoice_settings"]["default_payment_method"] = cards.require_attached(
        account, customer["id"], method, "invoice_settings[default_payment_method]"
    )
