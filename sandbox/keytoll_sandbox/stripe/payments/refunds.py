"""Refunds that the customer's bank sends back."""

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Json


def fail(account: Account, refund: Json) -> Json:
    """As in Stripe, it had counted as succeeded, and the money returns to the seller."""
    if refund["status"] != "succeeded":
        raise ApiError(f"This refund has already {refund['status']}.")
    charge = account.get("charge", refund["charge"])
    charge.update(amount_refunded=charge["amount_refunded"] - refund["amount"], refunded=False)
    account.save(charge)
    refund.update(status="failed", failure_reason="expired_or_canceled_card")
    account.update(refund, "refund.updated")
    return account.save(refund, "refund.failed")
