"""How values read in a mail."""

import re
from datetime import UTC, datetime
from decimal import Decimal

from keytoll_catalog.money import show_money, to_micros

# Controls and line breaks, and the marks that would reverse the words after them.
_UNPRINTED = re.compile(r"[\s\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]+")


def one_line(text: str) -> str:
    return _UNPRINTED.sub(" ", text).strip()


def header_text(text: str) -> str:
    """A header would decode `=?…?=`, which can hide a line break."""
    return one_line(text).replace("=?", "= ?")


def when(moment: datetime) -> str:
    moment = moment.astimezone(UTC)
    return f"{moment:%B} {moment.day}, {moment:%Y at %H:%M} UTC"


def number(count: int) -> str:
    return f"{count:,}"


def price(amount: Decimal, currency: str) -> str:
    return show_money(to_micros(amount), currency)
