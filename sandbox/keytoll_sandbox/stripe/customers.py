"""New customers, for the API and for Checkout."""

import secrets

from keytoll_sandbox.stripe.account import new_object
from keytoll_sandbox.stripe.errors import ApiError
from keytoll_sandbox.stripe.store import Json


def new_customer(email: str | None = None) -> Json:
    return new_object(
        "customer",
        "cus",
        email=checked_email(email),
        balance=0,
        invoice_prefix=secrets.token_hex(4).upper(),
        invoice_settings={"default_payment_method": None},
        next_invoice_sequence=1,
        metadata={},
        preferred_locales=[],
        **dict.fromkeys(
            ("address", "currency", "default_source", "description", "discount", "name", "phone")
        ),
    )


def checked_email(email: str | None, param: str = "email") -> str | None:
    if email is not None:
        local, _, domain = email.rpartition("@")
        if not local or not domain or " " in email or len(email) > 512:
            raise ApiError(f"Invalid email address: {email}", code="email_invalid", param=param)
    return email
