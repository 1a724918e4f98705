"""Payment methods. Only cards can be created; a bank account comes from a test id or a page."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import matches, page
from keytoll_sandbox.stripe.errors import ApiError, missing_param, not_modelled
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.payments import cards
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import terms

api = Endpoints()


@api.on(
    "POST /v1/payment_methods",
    sdk.PaymentMethodCreateParams,
    "type billing_details metadata card.number card.exp_month card.exp_year card.cvc card.token",
    publishable=True,
)
def create(account: Account, params: Json) -> Json:
    if "type" not in params:
        raise missing_param("type")
    if params["type"] != "card":
        raise not_modelled(f"type={params['type']}", "type")
    card = params.get("card", {})
    for name in ("number", "exp_month", "exp_year"):
        if name not in card and "token" not in card:
            raise missing_param(f"card[{name}]")
    method = cards.create(account, card)
    method["billing_details"].update(params.get("billing_details", {}))
    return account.save(assign(method, params))


@api.on("GET /v1/payment_methods/{id}", sdk.PaymentMethodRetrieveParams)
def retrieve(account: Account, params: Json, identifier: str) -> Json:
    return cards.resolve(account, identifier)


@api.on("POST /v1/payment_methods/{id}/attach", sdk.PaymentMethodAttachParams, "customer")
def attach(account: Account, params: Json, identifier: str) -> Json:
    if "customer" not in params:
        raise missing_param("customer")
    customer = account.get("customer", params["customer"], "customer")
    return cards.attach(account, cards.resolve(account, identifier), customer["id"])


@api.on("POST /v1/payment_methods/{id}/detach", sdk.PaymentMethodDetachParams)
def detach(account: Account, params: Json, identifier: str) -> Json:
    method = cards.resolve(account, identifier)
    if not method["customer"]:
        raise ApiError("The payment method is not attached to a customer, so cannot be detached.")
    customer = account.get("customer", method["customer"])
    if customer["invoice_settings"]["default_payment_method"] == identifier:
        customer["invoice_settings"]["default_payment_method"] = None
        account.update(customer, "customer.updated")
    for subscription in account.all("subscription", customer=customer["id"]):
        if subscription["default_payment_method"] == identifier and not subscription["ended_at"]:
            subscription["default_payment_method"] = None
            account.update(subscription, terms.UPDATED)
    for schedule in account.all("subscription_schedule", customer=customer["id"], status="active"):
        for holder in (schedule["default_settings"], *schedule["phases"]):
            if holder["default_payment_method"] == identifier:
                holder["default_payment_method"] = None
        account.update(schedule, "subscription_schedule.updated")
    method.update(customer=None, _detached=True)
    return account.update(method, "payment_method.detached")


@api.on("GET /v1/payment_methods", sdk.PaymentMethodListParams, f"{PAGING} customer type")
def list_methods(account: Account, params: Json) -> Json:
    wanted = matches(params, "type")
    return page(account, "payment_method", params, wanted, customer=params.get("customer"))


@api.on(
    "GET /v1/customers/{id}/payment_methods", sdk.CustomerPaymentMethodListParams, f"{PAGING} type"
)
def list_for_customer(account: Account, params: Json, customer: str) -> Json:
    return list_methods(account, params | {"customer": account.get("customer", customer)["id"]})
