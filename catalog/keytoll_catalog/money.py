"""Amounts are whole millionths inside, and decimal strings outside. Never floats."""

from decimal import Decimal

_SYMBOLS = {"usd": "$", "eur": "€", "gbp": "£"}


def to_micros(amount: Decimal) -> int:
    return int(amount.scaleb(6))


def format_micros(micros: int) -> str:
    """At least two decimals, and as many more as it takes: "4.00", "0.0025"."""
    whole, _, fraction = f"{Decimal(micros).scaleb(-6):.6f}".partition(".")
    return f"{whole}.{fraction.rstrip('0'):0<2}"


def show_money(micros: int, currency: str, cents: bool = True) -> str:
    """As customers read it: "$1,500.00", or "$1,500" without `cents`."""
    whole, _, fraction = format_micros(micros).partition(".")
    digits = f"{int(whole):,}"
    if cents or fraction != "00":
        digits += f".{fraction}"
    return with_currency(digits, currency)


def with_currency(digits: str, currency: str) -> str:
    if currency in _SYMBOLS:
        return _SYMBOLS[currency] + digits
    return f"{digits} {currency.upper()}"
