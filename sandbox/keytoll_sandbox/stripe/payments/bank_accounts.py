"""Bank accounts, whose debits stay processing until a control settles them."""

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.errors import ApiError, card_error
from keytoll_sandbox.stripe.store import Json

TEST_IDS = ("pm_usBankAccount", "pm_usBankAccount_processing")


def create(account: Account) -> Json:
    method = new_object(
        "payment_method",
        "pm",
        type="us_bank_account",
        customer=None,
        metadata={},
        billing_details=dict.fromkeys(("address", "email", "name", "phone")),
        us_bank_account={
            "account_holder_type": "individual",
            "account_type": "checking",
            "bank_name": "STRIPE TEST BANK",
            "last4": "0009",
            "routing_number": "110000000",
        },
        _behaviour="succeeds",
    )
    return account.save(method)


def is_bank_account(method: Json) -> bool:
    return bool(method["type"] == "us_bank_account")


def bounce() -> ApiError:
    return card_error("The bank account has insufficient funds.", "insufficient_funds")
