"""A Checkout Session in payment mode: the payment comes first, and any invoice after it."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import drafts, items, lifecycle
from keytoll_sandbox.stripe.metadata import assign
from keytoll_sandbox.stripe.payments import bank_accounts, cards, charges
from keytoll_sandbox.stripe.store import Json


def pay(account: Account, checkout: Json, method: Json) -> None:
    """The payment method is saved only if asked, and never becomes the customer's default."""
    error = cards.charge_error(method, on_session=True)
    if error:
        raise error
    wanted = checkout["_payment_intent"]
    if wanted.get("setup_future_usage"):
        cards.attach(account, method, checkout["customer"])
    intent = charges.new_intent(
        account, checkout["customer"], checkout["amount_total"], checkout["currency"]
    )
    charges.confirm(account, assign(intent, wanted, "description", "setup_future_usage"), method)
    checkout["payment_intent"] = intent["id"]
    if not bank_accounts.is_bank_account(method):
        conclude(account, checkout, None)


def conclude(account: Account, checkout: Json, error: ApiError | None) -> None:
    intent = account.get("payment_intent", checkout["payment_intent"])
    charges.conclude(account, intent, error)
    if error is None:
        checkout["payment_status"] = "paid"
        wants_invoice = checkout["invoice_creation"]["enabled"]
        if wants_invoice and account.exists("customer", checkout["customer"]):
            checkout["invoice"] = _paid_invoice(account, checkout, intent)["id"]


def _paid_invoice(account: Account, checkout: Json, intent: Json) -> Json:
    """It records what was paid, so it takes no pending item, no coupon and no balance."""
    customer = account.get("customer", checkout["customer"])
    invoice = drafts.new_invoice(account, customer, None, "manual")
    invoice.update(currency=checkout["currency"], discounts=[])
    assign(invoice, checkout["invoice_creation"]["invoice_data"], "description", "footer")
    bought = [
        items.item_at_price(
            account, customer["id"], account.get("price", line["price"]), line["quantity"]
        )
        for line in checkout["_line_items"]
    ]
    drafts.take_items(account, invoice, bought)
    drafts.create(account, invoice)
    lifecycle.issue(account, invoice, customer, invoice["total"])
    invoice.update(starting_balance=0, ending_balance=0)
    account.save(invoice, "invoice.finalized")
    charges.record_payment(account, invoice, intent)
    lifecycle.mark_paid(account, invoice)
    return invoice
