"""What happens when a Checkout Session is paid, settles late or expires."""

from keytoll_sandbox.stripe import customers
from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.invoices import collection
from keytoll_sandbox.stripe.pages import one_time
from keytoll_sandbox.stripe.payments import bank_accounts, cards
from keytoll_sandbox.stripe.store import Json
from keytoll_sandbox.stripe.subscriptions import creation


def needs_card(checkout: Json) -> bool:
    return bool(checkout["amount_total"] or checkout["payment_method_collection"] == "always")


def offers_delayed_method(checkout: Json) -> bool:
    return bool(checkout["allowed_payment_method_types"] != ["card"])


def payment_method_from(account: Account, form: dict[str, str]) -> Json:
    """What the customer entered on a page: a bank account, or a card that they authenticate."""
    if form.get("method") == "delayed":
        return bank_accounts.create(account)
    method = cards.create(account, {"number": form.get("card", "")})
    cards.authenticate(account, method)
    return method


def complete(account: Account, checkout: Json, form: dict[str, str]) -> None:
    """A declined card leaves nothing behind: no customer, no subscription."""
    _require_open(checkout)
    customer = _payer(account, checkout, form.get("email"))
    checkout.update(
        status="complete",
        url=None,
        customer=customer["id"],
        customer_details={name: customer[name] for name in ("address", "email", "name", "phone")},
    )
    if checkout["mode"] == "payment":
        one_time.pay(account, checkout, payment_method_from(account, form))
    else:
        _subscribe(account, checkout, customer, form)
    checkout["_settling"] = checkout["payment_status"] == "unpaid"
    account.clear_timer("expire", checkout)
    account.save(checkout, "checkout.session.completed")


def settle(account: Account, checkout: Json, paid: bool) -> None:
    """A subscription's delayed payment that fails voids its invoice, and leaves it active."""
    if not checkout.get("_settling"):
        raise ApiError("This Checkout Session is not waiting for a delayed payment.")
    if checkout["mode"] == "payment":
        one_time.conclude(account, checkout, None if paid else bank_accounts.bounce())
    elif (invoice := account.get("invoice", checkout["invoice"])).get("_processing"):
        collection.settle(account, invoice, paid)
    checkout.update(payment_status="paid" if paid else "unpaid", _settling=False)
    account.save(checkout, f"checkout.session.async_payment_{'succeeded' if paid else 'failed'}")


def expire(account: Account, checkout: Json) -> Json:
    _require_open(checkout)
    checkout.update(status="expired", url=None)
    account.clear_timer("expire", checkout)
    return account.save(checkout, "checkout.session.expired")


def _subscribe(account: Account, checkout: Json, customer: Json, form: dict[str, str]) -> None:
    params = checkout["_subscription"] | {"payment_behavior": "error_if_incomplete"}
    if form.get("method") == "delayed" or needs_card(checkout):
        method = cards.attach(account, payment_method_from(account, form), customer["id"])
        # It becomes the subscription's default, and not the customer's.
        params["default_payment_method"] = method["id"]
    subscription = creation.start(account, customer, params, in_checkout=True)
    payment_status = "no_payment_required"
    invoice = subscription["latest_invoice"]
    if invoice:
        payment_status = "paid" if account.get("invoice", invoice)["status"] == "paid" else "unpaid"
    checkout.update(payment_status=payment_status, subscription=subscription["id"], invoice=invoice)


def _require_open(checkout: Json) -> None:
    if checkout["status"] != "open":
        raise ApiError(f"This Checkout Session is {checkout['status']}, and no longer open.")


def _payer(account: Account, checkout: Json, typed_email: str | None) -> Json:
    if checkout["customer"]:
        return account.get("customer", checkout["customer"], "customer")
    email = checkout["customer_email"] or typed_email or None
    return account.save(customers.new_customer(email), "customer.created")
