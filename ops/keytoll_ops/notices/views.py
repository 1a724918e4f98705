"""A notice as an operator reads it, in a terminal or in the console."""

from typing import Any

import typer

from keytoll_catalog.money import format_micros
from keytoll_contracts.operator_notices import OperatorNotice, OperatorNoticePage
from keytoll_ops.display import printable


def waives(notice: OperatorNotice) -> bool:
    """Whether marking it as done gives up its sum for good."""
    return notice.kind == "unbillable"


def amount(notice: OperatorNotice, currency: str) -> str | None:
    if notice.micros is None:
        return None
    return f"{format_micros(notice.micros)} {currency.upper()}"


def summaries(page: OperatorNoticePage) -> list[dict[str, Any]]:
    return [
        notice.model_dump(exclude={"micros"})
        | {
            "amount": None if notice.micros is None else format_micros(notice.micros),
            "currency": page.currency,
        }
        for notice in page.notices
    ]


def headline(notice: OperatorNotice, currency: str) -> str:
    owner = notice.account_id or notice.stripe_customer_id
    parts = (notice.id, notice.kind, owner, amount(notice, currency), notice.opened_at)
    return "  ".join(printable(part) for part in parts if part)


def print_notices(page: OperatorNoticePage) -> None:
    """Not a table: the detail is a few sentences, which a column would squeeze."""
    for notice in page.notices:
        typer.echo(headline(notice, page.currency))
        typer.echo(f"    {printable(notice.detail)}")
        if notice.done_at:
            typer.echo(f"    Done by {printable(notice.done_by)}, {printable(notice.done_at)}")
