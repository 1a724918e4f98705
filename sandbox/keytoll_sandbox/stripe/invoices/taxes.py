"""Tax rates that the seller sets by hand."""

from fractions import Fraction

from keytoll_sandbox.stripe.account import Account
from keytoll_sandbox.stripe.invoices.currencies import to_cents
from keytoll_sandbox.stripe.store import Json


def checked_rates(account: Account, identifiers: list[str] | None, param: str) -> list[str]:
    return [account.get("tax_rate", identifier, param)["id"] for identifier in identifiers or []]


def taxes_on(account: Account, amount: int, identifiers: list[str]) -> list[Json]:
    """Every rate applies to the amount without the inclusive taxes that it contains."""
    rates = [account.get("tax_rate", identifier) for identifier in identifiers]
    taxable = Fraction(amount) / (1 + sum(_fraction(rate) for rate in rates if rate["inclusive"]))
    return [
        {
            "amount": to_cents(taxable * _fraction(rate)),
            "tax_behavior": "inclusive" if rate["inclusive"] else "exclusive",
            "tax_rate_details": {"tax_rate": rate["id"]},
            "taxability_reason": "not_available",
            "taxable_amount": to_cents(taxable),
            "type": "tax_rate_details",
        }
        for rate in rates
    ]


def _fraction(rate: Json) -> Fraction:
    return Fraction(str(rate["percentage"])) / 100
