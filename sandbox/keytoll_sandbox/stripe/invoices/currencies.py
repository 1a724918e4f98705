"""Which amounts Stripe can charge in each currency, in its smallest unit."""

from fractions import Fraction

from keytoll_sandbox.stripe.errors import ApiError

_USUAL_MINIMUM = 50
_MINIMUMS = {
    "gbp": 30,
    "aed": 200,
    "myr": 200,
    "pln": 200,
    "ron": 200,
    "dkk": 250,
    "nok": 300,
    "sek": 300,
    "hkd": 400,
    "mxn": 1000,
    "thb": 1000,
    "czk": 1500,
    "huf": 17500,
}
_STEPS = {"bhd": 10, "jod": 10, "kwd": 10, "omr": 10, "tnd": 10, "isk": 100}


def to_cents(amount: Fraction) -> int:
    """Halves round away from zero."""
    cents = int(abs(amount) + Fraction(1, 2))
    if amount < 0:
        return -cents
    return cents


def chargeable(amount: int, currency: str) -> int:
    """The nearest amount that can be charged. It is 0 for a credit, and under the minimum."""
    step = _STEPS.get(currency, 1)
    rounded = to_cents(Fraction(amount, step)) * step
    if rounded < _MINIMUMS.get(currency, _USUAL_MINIMUM):
        return 0
    return rounded


def check_step(amount: int, currency: str, param: str) -> None:
    step = _STEPS.get(currency, 1)
    if amount % step:
        raise ApiError(
            f"Invalid amount: amounts in {currency.upper()} must be evenly divisible by {step}.",
            param=param,
        )


def check_checkout_total(total: int, currency: str) -> None:
    minimum = _MINIMUMS.get(currency, _USUAL_MINIMUM)
    if 0 < total < minimum:
        raise ApiError(
            "The Checkout Session's total amount due must add up to at least"
            f" {minimum} in the smallest unit of {currency.upper()}.",
            code="amount_too_small",
        )
