"""Usage by day, key and label, as JSON and as CSV."""

import csv
import io
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response
from pydantic import BaseModel, Field

from keytoll_chassis import clock
from keytoll_contracts.access import Credential
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.usage import ReadUsageBreakdown
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.routes.errors import AUTHENTICATED, errors
from keytoll_gateway.web import request_context
from keytoll_gateway.web.request_context import Caller, Context, RequestContext

router = APIRouter(
    prefix="/v1/account/usage", tags=["Account"], dependencies=request_context.KEY_OR_SESSION
)

MAX_DAYS = 366
MAX_CSV_ROWS = 50_000
_LARGEST_PAGE = 1000
# A spreadsheet runs a cell that begins with one of these, or with its full-width form.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


async def _days(
    start: Annotated[date | None, Query(description="By default, the 1st of its month.")] = None,
    end: Annotated[date | None, Query(description="The last day. By default, today.")] = None,
) -> tuple[date, date]:
    end = end or clock.now().date()
    start = start or end.replace(day=1)
    if not timedelta(0) <= end - start < timedelta(days=MAX_DAYS):
        message = f"start: Must not be after `end`, and a period has at most {MAX_DAYS} days."
        raise Problem(ErrorCode.VALIDATION_ERROR, message, "start")
    return start, end


Days = Annotated[tuple[date, date], Depends(_days)]


class UsageRow(BaseModel):
    date: date
    key_id: str | None = Field(description="Null for usage that the seller reported with no key.")
    key_prefix: str | None
    key_name: str | None
    label: str | None = Field(description="The model, tool or route. Null for any other call.")
    calls: int
    units: int
    estimated_units: int = Field(description="The part of `units` that is an estimate.")


class UsageBreakdown(BaseModel):
    unit: str
    rows: list[UsageRow]
    next: str | None


async def _page(
    ctx: RequestContext, caller: Credential, days: tuple[date, date], limit: int, after: str | None
) -> UsageBreakdown:
    page = await ctx.query(
        ReadUsageBreakdown(
            credential=caller, first_day=days[0], last_day=days[1], limit=limit, after=after
        )
    )
    rows = []
    for line in page.lines:
        key = page.keys.get(line.key_id)
        rows.append(
            UsageRow(
                date=line.day,
                key_id=line.key_id or None,
                key_prefix=key.key_prefix if key else None,
                key_name=key.name if key else None,
                label=line.label or None,
                calls=line.calls,
                units=line.units,
                estimated_units=line.estimated_units,
            )
        )
    return UsageBreakdown(unit=ctx.config.usage.unit, rows=rows, next=page.next)


@router.get("/breakdown", responses=errors(*AUTHENTICATED))
async def read_usage_breakdown(
    ctx: Context,
    caller: Caller,
    days: Days,
    limit: Annotated[int, Query(ge=1, le=_LARGEST_PAGE)] = 500,
    after: Annotated[
        str | None, Query(max_length=2000, description="The last page's `next`.")
    ] = None,
) -> UsageBreakdown:
    """Usage by UTC day, key and model, tool or route, oldest first. It is a few seconds behind.

    A restricted key is shown only its own.
    """
    return await _page(ctx, caller, days, limit, after)


@router.get(
    "/breakdown.csv",
    response_class=Response,
    responses={200: {"content": {"text/csv": {}}}, **errors(*AUTHENTICATED)},
)
async def download_usage_breakdown(ctx: Context, caller: Caller, days: Days) -> Response:
    """The same rows as one CSV file, of at most 50,000."""
    # The byte-order mark makes Excel read the file as UTF-8.
    parts, after = ["\ufeff", as_csv([UsageRow.model_fields])], None
    for _ in range(MAX_CSV_ROWS // _LARGEST_PAGE):
        page = await _page(ctx, caller, days, _LARGEST_PAGE, after)
        parts.append(as_csv(row.model_dump().values() for row in page.rows))
        after = page.next
        if after is None:
            disposition = f'attachment; filename="usage-{days[0]}-to-{days[1]}.csv"'
            headers = {"Content-Disposition": disposition}
            return Response("".join(parts), headers=headers, media_type="text/csv")
    message = f"start: These days have over {MAX_CSV_ROWS:,} rows. Ask for fewer days."
    raise Problem(ErrorCode.VALIDATION_ERROR, message, "start")


def as_csv(rows: Iterable[Iterable[object]]) -> str:
    # Text is always quoted, as some spreadsheets would split a bare cell at a semicolon.
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_as_text(cell) for cell in row] for row in rows)
    return text.getvalue()


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
