"""The signed-in owner's pages on credits, and on what used them."""

from datetime import date, timedelta

from keytoll_chassis import clock
from keytoll_chassis.config import Config
from keytoll_contracts.accounts import AccountView
from keytoll_contracts.credits import CreditsView
from keytoll_contracts.usage import SumUsage, UsageSums
from keytoll_gateway.dashboard.account_pages import PAGE_ROWS, Owner
from keytoll_gateway.dashboard.rendering import Page
from keytoll_gateway.routes.credits import exact_credits

_MONTHS_OFFERED = 3


async def credits(owner: Owner) -> Page:
    ctx = owner.ctx
    view = await exact_credits(ctx, owner.credential, PAGE_ROWS, owner.cursor)
    values = credits_values(ctx.config, owner.account, view)
    returning = {"after": owner.cursor, "just_paid": "paid" in ctx.request.query_params}
    return Page("credits.html", values | returning)


def credits_values(config: Config, account: AccountView, view: CreditsView) -> dict[str, object]:
    refusal = config.why_no_packs(account.grant)
    return {
        "credits": view,
        "obstacle": refusal.refusal.message if refusal else None,
        "older": view.next,
        "after": None,
        "just_paid": False,
    }


async def usage(owner: Owner) -> Page:
    months = recent_months(clock.now().date())
    asked = owner.ctx.request.query_params.get("month")
    month = next((each for each in months if f"{each:%Y-%m}" == asked), months[-1])
    request = SumUsage(credential=owner.credential, first_day=month, last_day=_last_day(month))
    return Page("usage.html", usage_values(month, months, await owner.ctx.query(request)))


def usage_values(month: date, months: list[date], sums: UsageSums) -> dict[str, object]:
    days = {date.fromisoformat(each.of): each for each in sums.by_day}
    return {
        "month": month,
        "last_day": _last_day(month),
        "months": months,
        "units": sum(each.units for each in sums.by_day),
        "by_label": [(each.of, each) for each in sums.by_label],
        "by_key": [(each.of, each) for each in sums.by_key],
        "key_labels": sums.keys,
        "days": sorted(days.items(), reverse=True),
    }


def recent_months(today: date) -> list[date]:
    """Their first days, oldest first."""
    months = [today.replace(day=1)]
    while len(months) < _MONTHS_OFFERED:
        months.insert(0, (months[0] - timedelta(days=1)).replace(day=1))
    return months


def _last_day(month: date) -> date:
    return (month + timedelta(days=31)).replace(day=1) - timedelta(days=1)
