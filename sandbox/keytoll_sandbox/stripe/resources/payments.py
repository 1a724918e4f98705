"""What a payment leaves behind, and its refunds and disputes."""

from stripe import params as sdk

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.api.endpoints import PAGING, Endpoints
from keytoll_sandbox.stripe.api.paging import matches, page
from keytoll_sandbox.stripe.errors import ApiError, missing_param, refuse_together
from keytoll_sandbox.stripe.invoices import currencies
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.payments import disputes
from keytoll_sandbox.stripe.store import Json

api = Endpoints()
api.retrieve("/v1/charges/{id}", sdk.ChargeRetrieveParams, "charge")
api.retrieve("/v1/disputes/{id}", sdk.DisputeRetrieveParams, "dispute")
api.retrieve("/v1/invoice_payments/{id}", sdk.InvoicePaymentRetrieveParams, "invoice_payment")
api.retrieve("/v1/payment_intents/{id}", sdk.PaymentIntentRetrieveParams, "payment_intent")
api.retrieve("/v1/refunds/{id}", sdk.RefundRetrieveParams, "refund")


@api.on("GET /v1/charges", sdk.ChargeListParams, f"{PAGING} created customer payment_intent")
def list_charges(account: Account, params: Json) -> Json:
    return page(
        account,
        "charge",
        params,
        customer=params.get("customer"),
        label=params.get("payment_intent"),
    )


@api.on("GET /v1/payment_intents", sdk.PaymentIntentListParams, f"{PAGING} created customer")
def list_payment_intents(account: Account, params: Json) -> Json:
    return page(account, "payment_intent", params, customer=params.get("customer"))


@api.on(
    "GET /v1/invoice_payments",
    sdk.InvoicePaymentListParams,
    f"{PAGING} created invoice payment.type payment.payment_intent status",
)
def list_invoice_payments(account: Account, params: Json) -> Json:
    return page(
        account,
        "invoice_payment",
        params,
        lambda payment: params.get("payment", {}).items() <= payment["payment"].items(),
        label=params.get("invoice"),
        status=params.get("status"),
    )


@api.on("POST /v1/refunds", sdk.RefundCreateParams, "amount charge metadata payment_intent reason")
def create_refund(account: Account, params: Json) -> Json:
    charge = _refundable_charge(account, params)
    left = charge["amount"] - charge["amount_refunded"]
    amount = params.get("amount", left)
    if not 0 < amount <= left:
        raise ApiError(
            f"The refund's amount ({amount}) must be between 1 and the unrefunded amount on the"
            f" charge ({left}).",
            param="amount",
        )
    currencies.check_step(amount, charge["currency"], "amount")
    refund = new_object(
        "refund",
        "re",
        amount=amount,
        charge=charge["id"],
        currency=charge["currency"],
        customer=charge["customer"],
        payment_intent=charge["payment_intent"],
        reason=None,
        status="succeeded",
    )
    del refund["livemode"]  # Stripe's refunds have no such field.
    account.save(assign(refund, params, "reason"), "refund.created")
    charge.update(amount_refunded=charge["amount_refunded"] + amount, refunded=amount == left)
    account.update(charge, "charge.refunded")
    return refund


@api.on("GET /v1/refunds", sdk.RefundListParams, f"{PAGING} charge created payment_intent")
def list_refunds(account: Account, params: Json) -> Json:
    wanted = matches(params, "payment_intent")
    return page(account, "refund", params, wanted, label=params.get("charge"))


@api.on("GET /v1/disputes", sdk.DisputeListParams, f"{PAGING} charge created payment_intent")
def list_disputes(account: Account, params: Json) -> Json:
    wanted = matches(params, "payment_intent")
    return page(account, "dispute", params, wanted, label=params.get("charge"))


@api.on("POST /v1/disputes/{id}/close", sdk.DisputeCloseParams)
def accept_dispute(account: Account, params: Json, identifier: str) -> Json:
    return disputes.close(account, account.get("dispute", identifier), "lost")


def _refundable_charge(account: Account, params: Json) -> Json:
    refuse_together(params, "charge", "payment_intent")
    if "payment_intent" in params:
        intent = account.get("payment_intent", params["payment_intent"], "payment_intent")
        charge = account.get("charge", intent["latest_charge"])
    elif "charge" in params:
        charge = account.get("charge", params["charge"], "charge")
    else:
        raise missing_param("charge")
    if not charge["paid"]:
        raise ApiError(f"Charge {charge['id']} has not succeeded, and cannot be refunded.")
    if charge["refunded"]:
        raise ApiError(
            f"Charge {charge['id']} has already been refunded.", code="charge_already_refunded"
        )
    if not all(each["is_charge_refundable"] for each in account.all("dispute", label=charge["id"])):
        raise ApiError(
            f"Charge {charge['id']} has been charged back; cannot issue a refund.",
            code="charge_disputed",
        )
    return charge
