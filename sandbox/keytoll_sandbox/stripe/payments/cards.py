"""Stripe's test cards, and how each behaves when it is saved or charged."""

import hashlib
from datetime import UTC, datetime

from keytoll_sandbox.stripe.account import Account, new_object
from keytoll_sandbox.stripe.clock import now
from keytoll_sandbox.stripe.errors import ApiError, card_error, no_such
from keytoll_sandbox.stripe.payments import bank_accounts
from keytoll_sandbox.stripe.store import Json

# Each name is valid after `pm_card_` and after `tok_`.
_NAMED = {
    "visa": "4242424242424242",
    "us": "4242424242424242",
    "visa_debit": "4000056655665556",
    "mastercard": "5555555555554444",
    "mastercard_debit": "5200828282828210",
    "mastercard_prepaid": "5105105105105100",
    "amex": "378282246310005",
    "discover": "6011111111111117",
    "diners": "3056930009020004",
    "jcb": "3566002020360505",
    "unionpay": "6200000000000005",
    "chargeCustomerFail": "4000000000000341",
    "authenticationRequired": "4000002760003184",
    "authenticationRequiredOnSetup": "4000002500003155",
    "createDispute": "4000000000000259",
    "threeDSecure2Required": "4000000000003220",
    "threeDSecureRequired": "4000000000003063",
} | {
    f"{brand}chargeDeclined{reason}": number
    for brand in ("", "visa_")
    for reason, number in {
        "": "4000000000000002",
        "InsufficientFunds": "4000000000009995",
        "LostCard": "4000000000009987",
        "StolenCard": "4000000000009979",
        "ExpiredCard": "4000000000000069",
        "IncorrectCvc": "4000000000000127",
        "ProcessingError": "4000000000000119",
        "Fraudulent": "4100000000000019",
    }.items()
}
_BEHAVIOURS = {
    "4000000000000002": "generic_decline",
    "4000000000009995": "insufficient_funds",
    "4000000000009987": "lost_card",
    "4000000000009979": "stolen_card",
    "4100000000000019": "fraudulent",
    "4000000000000069": "expired_card",
    "4000000000000127": "incorrect_cvc",
    "4000000000000119": "processing_error",
    "4000000000000341": "fails_when_charged",
    "4000000000000259": "disputed",
    "4000002760003184": "authenticates",
    "4000000000003220": "authenticates",
    "4000000000003063": "authenticates",
    "4000002500003155": "authenticates_once",
}
_DECLINES = {
    "generic_decline": ("card_declined", "Your card was declined."),
    "insufficient_funds": ("card_declined", "Your card has insufficient funds."),
    "lost_card": ("card_declined", "Your card was declined."),
    "stolen_card": ("card_declined", "Your card was declined."),
    "fraudulent": ("card_declined", "Your card was declined."),
    "expired_card": ("expired_card", "Your card has expired."),
    "incorrect_cvc": ("incorrect_cvc", "Your card's security code is incorrect."),
    "processing_error": ("processing_error", "An error occurred while processing your card."),
    "authentication_required": ("authentication_required", "This payment needs authentication."),
}
_FUNDING = {"4000056655665556": "debit", "5200828282828210": "debit", "5105105105105100": "prepaid"}
_BRANDS = {
    "visa": ("4",),
    "mastercard": ("2", "5"),
    "amex": ("34", "37"),
    "diners": ("30", "36"),
    "jcb": ("35",),
    "discover": ("60", "65"),
    "unionpay": ("62",),
}


def create(account: Account, card: Json) -> Json:
    """A new payment method from a number or a token. The number itself is not kept."""
    number = _number(card)
    today = datetime.fromtimestamp(now(), UTC)
    month, year = card.get("exp_month", 12), card.get("exp_year", today.year + 3)
    if year < 100:
        year += 2000
    if not 1 <= month <= 12 or (year == today.year and month < today.month):
        raise card_error("Your card's expiration month is invalid.", "invalid_expiry_month")
    if year < today.year:
        raise card_error("Your card's expiration year is invalid.", "invalid_expiry_year")
    cvc = card.get("cvc", "123")
    if not (cvc.isdigit() and len(cvc) in (3, 4)):
        raise card_error("Your card's security code is invalid.", "invalid_cvc")
    brand = next((name for name, start in _BRANDS.items() if number.startswith(start)), "unknown")
    method = new_object(
        "payment_method",
        "pm",
        type="card",
        customer=None,
        metadata={},
        billing_details=dict.fromkeys(("address", "email", "name", "phone")),
        card={
            "brand": brand,
            "display_brand": brand,
            "country": "US",
            "exp_month": month,
            "exp_year": year,
            "fingerprint": hashlib.sha256(number.encode()).hexdigest()[:16],
            "funding": _FUNDING.get(number, "credit"),
            "last4": number[-4:],
            "wallet": None,
        },
        _behaviour=_BEHAVIOURS.get(number, "succeeds"),
    )
    return account.save(method)


def resolve(account: Account, identifier: str, param: str | None = None) -> Json:
    """As in Stripe, each use of a `pm_card_*` id makes a new payment method."""
    if identifier.startswith("pm_card_") and identifier[8:] in _NAMED:
        return create(account, {"number": _NAMED[identifier[8:]]})
    if identifier in bank_accounts.TEST_IDS:
        return bank_accounts.create(account)
    return account.get("payment_method", identifier, param)


def require_attached(
    account: Account, customer: str, identifier: str | None, param: str
) -> str | None:
    """Checks that a payment method which is to become a default is the customer's."""
    if identifier and resolve(account, identifier, param)["customer"] != customer:
        raise ApiError(
            f"The customer does not have a payment method with the ID {identifier}."
            " The payment method must be attached to the customer.",
            param=param,
        )
    return identifier


def check_usable(method: Json, customer: str | None) -> None:
    if method.get("_detached"):
        raise ApiError(
            "This PaymentMethod was detached from a Customer, and may not be used again.",
            param="payment_method",
        )
    if method["customer"] not in (None, customer):
        raise ApiError(
            "The payment method you provided has already been attached to a customer.",
            param="payment_method",
        )


def attach(account: Account, method: Json, customer: str) -> Json:
    check_usable(method, customer)
    error = save_error(method)
    if error:
        raise error
    if method["customer"] is None:
        method["customer"] = customer
        account.save(method, "payment_method.attached")
    return method


def needs_authentication(method: Json) -> bool:
    return method["_behaviour"] in ("authenticates", "authenticates_once")


def authenticate(account: Account, method: Json) -> None:
    """The holder is at a page, and passes the bank's challenge."""
    if method["_behaviour"] == "authenticates_once":
        method["_behaviour"] = "succeeds"
        account.save(method)


def save_error(method: Json) -> ApiError | None:
    if method["_behaviour"] in _DECLINES:
        return decline(method["_behaviour"])
    return None


def charge_error(method: Json, on_session: bool) -> ApiError | None:
    if method["_behaviour"] == "fails_when_charged":
        return decline("generic_decline")
    if needs_authentication(method) and not on_session:
        return decline("authentication_required")
    return save_error(method)


def decline(reason: str) -> ApiError:
    code, message = _DECLINES[reason]
    return card_error(message, code, decline_code=reason)


def _number(card: Json) -> str:
    token = card.get("token")
    if token:
        if not token.startswith("tok_") or token[4:] not in _NAMED:
            raise no_such("token", token, "card[token]")
        return _NAMED[token[4:]]
    number: str = card["number"].replace(" ", "").replace("-", "")
    if not (number.isascii() and number.isdigit() and 12 <= len(number) <= 19):
        raise card_error("Your card number is invalid.", "invalid_number", param="number")
    if not _passes_luhn_check(number):
        raise card_error("Your card number is incorrect.", "incorrect_number", param="number")
    return number


def _passes_luhn_check(number: str) -> bool:
    digits = [int(digit) for digit in reversed(number)]
    doubled = [sum(divmod(2 * digit, 10)) for digit in digits[1::2]]
    return (sum(digits[::2]) + sum(doubled)) % 10 == 0
