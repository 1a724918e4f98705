"""A customer's balance: positive if they owe, negative if they have credit."""

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.store import Json


def adjust(
    account: Account, customer: Json, amount: int, reason: str, invoice: str | None = None
) -> Json:
    customer["balance"] += amount
    account.update(customer, "customer.updated")
    transaction = new_object(
        "customer_balance_transaction",
        "cbtxn",
        amount=amount,
        currency=customer["currency"] or "usd",
        customer=customer["id"],
        description=None,
        ending_balance=customer["balance"],
        invoice=invoice,
        metadata={},
        type=reason,
    )
    return account.save(transaction)
