"""The record of a payment: one PaymentIntent, with a charge for each attempt."""

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.payments import bank_accounts, disputes
from keytoll_sandbox.stripe.store import Json


def start(account: Account, invoice: Json, method: Json | None) -> None:
    """`method` is None when a forced renewal is paid although the customer has none."""
    confirm(account, _intent_of(account, invoice), method)


def finish(account: Account, invoice: Json, error: ApiError | None) -> None:
    if "_payment" not in invoice:
        # A debit that was processing in a data folder older than charges.
        start(account, invoice, None)
    intent = _intent_of(account, invoice)
    conclude(account, intent, error)
    if error is None:
        record_payment(account, invoice, intent)


def new_intent(account: Account, customer: str | None, amount: int, currency: str) -> Json:
    intent = new_object(
        "payment_intent",
        "pi",
        amount=amount,
        amount_received=0,
        currency=currency,
        customer=customer,
        metadata={},
    )
    return account.save(intent)


def confirm(account: Account, intent: Json, method: Json | None) -> None:
    charge = new_object(
        "charge",
        "ch",
        amount=intent["amount"],
        amount_captured=0,
        amount_refunded=0,
        captured=False,
        currency=intent["currency"],
        customer=intent["customer"],
        disputed=False,
        failure_code=None,
        failure_message=None,
        metadata=dict(intent["metadata"]),
        paid=False,
        payment_intent=intent["id"],
        payment_method=method and method["id"],
        refunded=False,
        status="pending",
    )
    intent.update(
        last_payment_error=None,
        latest_charge=charge["id"],
        payment_method=charge["payment_method"],
        status="processing",
    )
    account.save(charge)
    account.save(intent)
    if method and bank_accounts.is_bank_account(method):
        account.save(charge, "charge.pending")
        account.save(intent, "payment_intent.processing")


def conclude(account: Account, intent: Json, error: ApiError | None) -> None:
    charge = account.get("charge", intent["latest_charge"])
    if error:
        _fail(account, intent, charge, error)
        return
    charge.update(status="succeeded", paid=True, captured=True, amount_captured=charge["amount"])
    account.save(charge, "charge.succeeded")
    intent.update(status="succeeded", amount_received=charge["amount"])
    account.save(intent, "payment_intent.succeeded")
    method = account.store.load("payment_method", charge["payment_method"] or "")
    if method and method["_behaviour"] == "disputed":
        disputes.create(account, charge)


def record_payment(account: Account, invoice: Json, intent: Json) -> None:
    """Notes that this intent has paid the invoice."""
    payment = _invoice_payment(account, invoice, intent)
    payment.update(status="paid", amount_paid=intent["amount"])
    payment["status_transitions"]["paid_at"] = now()
    account.save(payment)


def _fail(account: Account, intent: Json, charge: Json, error: ApiError) -> None:
    charge.update(status="failed", failure_code=error.fields["code"], failure_message=error.message)
    account.save(charge, "charge.failed")
    if error.fields["code"] == "authentication_required":
        intent["status"] = "requires_action"
        account.save(intent, "payment_intent.requires_action")
        return
    intent.update(status="requires_payment_method", last_payment_error=error.body()["error"])
    account.save(intent, "payment_intent.payment_failed")


def _intent_of(account: Account, invoice: Json) -> Json:
    if "_payment" in invoice:
        payment = account.get("invoice_payment", invoice["_payment"])
        return account.get("payment_intent", payment["payment"]["payment_intent"])
    intent = new_intent(account, invoice["customer"], invoice["amount_due"], invoice["currency"])
    _invoice_payment(account, invoice, intent)
    return intent


def _invoice_payment(account: Account, invoice: Json, intent: Json) -> Json:
    if "_payment" in invoice:
        return account.get("invoice_payment", invoice["_payment"])
    payment = new_object(
        "invoice_payment",
        "inpay",
        amount_paid=None,
        amount_requested=invoice["amount_due"],
        currency=invoice["currency"],
        invoice=invoice["id"],
        is_default=True,
        payment={"type": "payment_intent", "payment_intent": intent["id"]},
        status="open",
        status_transitions={"canceled_at": None, "paid_at": None},
    )
    invoice["_payment"] = payment["id"]
    return account.save(payment)
