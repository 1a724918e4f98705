"""Disputes. As in Stripe, they change neither the invoice nor the subscription."""

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Json

_INQUIRY = "warning_needs_response"


def create(
    account: Account, charge: Json, amount: int | None = None, *, inquiry: bool = False
) -> Json:
    """An inquiry takes no money unless it is escalated."""
    if not charge["paid"] or charge["disputed"]:
        raise ApiError("Only a charge that succeeded can be disputed, and only once.")
    dispute = new_object(
        "dispute",
        "du",
        amount=amount or charge["amount"],
        charge=charge["id"],
        currency=charge["currency"],
        is_charge_refundable=inquiry,
        metadata={},
        payment_intent=charge["payment_intent"],
        reason="fraudulent",
        status=_INQUIRY if inquiry else "needs_response",
    )
    charge["disputed"] = True
    account.save(charge)
    account.save(dispute, "charge.dispute.created")
    if not inquiry:
        account.save(dispute, "charge.dispute.funds_withdrawn")
    return dispute


def escalate(account: Account, dispute: Json) -> Json:
    if dispute["status"] != _INQUIRY:
        raise ApiError("Only an open inquiry can become a chargeback.")
    dispute.update(status="needs_response", is_charge_refundable=False)
    account.update(dispute, "charge.dispute.updated")
    return account.save(dispute, "charge.dispute.funds_withdrawn")


def close(account: Account, dispute: Json, outcome: str) -> Json:
    if dispute["status"] in ("won", "lost", "warning_closed"):
        raise ApiError(f"This dispute is already {dispute['status']}.")
    if dispute["status"] == _INQUIRY:
        outcome = "warning_closed"
    dispute.update(status=outcome, is_charge_refundable=outcome != "lost")
    account.save(dispute, "charge.dispute.closed")
    if outcome == "won":
        account.save(dispute, "charge.dispute.funds_reinstated")
    return dispute
