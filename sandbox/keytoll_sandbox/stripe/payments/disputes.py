"""Disputes. As in Stripe, they change neither the invoice nor the subscription."""

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Json


def create(account: Account, charge: Json) -> Json:
    if not charge["paid"] or charge["disputed"]:
        raise ApiError("Only a charge that succeeded can be disputed, and only once.")
    dispute = new_object(
        "dispute",
        "du",
        amount=charge["amount"],
        charge=charge["id"],
        currency=charge["currency"],
        is_charge_refundable=False,
        metadata={},
        payment_intent=charge["payment_intent"],
        reason="fraudulent",
        status="needs_response",
    )
    charge["disputed"] = True
    account.save(charge)
    return account.save(dispute, "charge.dispute.created", "charge.dispute.funds_withdrawn")


def close(account: Account, dispute: Json, outcome: str) -> Json:
    if dispute["status"] in ("won", "lost"):
        raise ApiError(f"This dispute is already {dispute['status']}.")
    dispute.update(status=outcome, is_charge_refundable=outcome == "won")
    account.save(dispute, "charge.dispute.closed")
    if outcome == "won":
        account.save(dispute, "charge.dispute.funds_reinstated")
    return dispute
