"""The account itself: its plan, its usage and its audit trail."""

from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from keytoll_catalog.allowances import allowance_of
from keytoll_catalog.money import format_micros
from keytoll_contracts.access import Credential, Limits, PlanChanges, Status
from keytoll_contracts.accounts import (
    AccountView,
    AuditPage,
    DayUsage,
    Identify,
    ReadAudit,
    ReadUsageHistory,
)
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.subscription import Interval
from keytoll_gateway.routes.errors import AUTHENTICATED, errors
from keytoll_gateway.web import request_context
from keytoll_gateway.web.request_context import Caller, Context, RequestContext

router = APIRouter(tags=["Account"], dependencies=request_context.KEY_OR_SESSION)


class LimitsBody(BaseModel):
    """Null is no limit."""

    daily_calls: int | None
    monthly_calls: int | None
    rpm: int | None
    burst: int | None
    overage: str | None = Field(description="The price of a call past monthly_calls.")
    concurrency: int | None = Field(
        None, description="Absent if there is no limit.", exclude_if=lambda limit: limit is None
    )


def limits_body(limits: Limits) -> LimitsBody:
    minute = allowance_of(limits, "minute")
    return LimitsBody(
        daily_calls=limits.daily_calls,
        monthly_calls=limits.monthly_calls,
        rpm=limits.rpm,
        burst=minute.at_once if minute else None,
        concurrency=limits.concurrency,
        overage=format_micros(limits.overage_micros) if limits.overage_micros else None,
    )


class UsageSummary(BaseModel):
    calls_today: int
    calls_this_month: int
    quota_calls: int = Field(description="How much of monthly_calls is used. Overage uses none.")
    overage_calls: int
    overage_amount: str


class SubscriptionBody(BaseModel):
    period_end: datetime | None
    grace_until: datetime | None
    cancel_at: datetime | None
    next_tier: str | None
    price: str | None = Field(description="What it costs for `interval_count` of `interval`.")
    interval: Interval
    interval_count: int
    plan_changes: PlanChanges = Field(
        description="Where another tier can be chosen: in the `portal` and by POST "
        "/v1/account/tier, by that route alone (`api`), or `none`."
    )


def _subscription_body(account: AccountView) -> SubscriptionBody | None:
    if (subscription := account.subscription) is None:
        return None
    micros = subscription.price_micros
    price = None if micros is None else format_micros(micros)
    return SubscriptionBody.model_validate(
        subscription.model_dump() | {"price": price, "plan_changes": account.grant.plan_changes}
    )


class Me(BaseModel):
    account_id: str
    email: str
    name: str | None
    tier: str
    status: Status
    limits: LimitsBody
    entitlements: dict[str, Any]
    usage: UsageSummary
    spend_cap: str | None
    subscription: SubscriptionBody | None


@router.get("/auth/me", responses=errors(*AUTHENTICATED, ErrorCode.TIER_LIMIT_EXCEEDED))
async def read_me(ctx: Context) -> Me:
    """The caller's account. With an active account's key, it counts against `daily_calls`."""
    gate = ctx.gateway.gate
    counted = await gate.count_profile_call(ctx.key, ctx.client) if ctx.key else None
    try:
        caller = await (ctx.by_key(limited=False) if counted else ctx.by_key_or_session())
        account = (await ctx.query(Identify(credential=caller))).account
        usage = await gate.usage(account.grant.account_id)
    except Exception:
        if counted:
            await counted.refund()
        raise
    if counted:
        ctx.response.raw_headers.extend(counted.headers)
    grant = account.grant
    return Me(
        account_id=grant.account_id,
        email=account.email,
        name=account.name,
        tier=grant.tier,
        status=grant.status,
        limits=limits_body(grant.limits_on(usage.day)),
        entitlements=grant.entitlements,
        usage=UsageSummary(
            calls_today=usage.day_calls,
            calls_this_month=usage.month_calls,
            quota_calls=usage.quota_used,
            overage_calls=usage.overage_calls,
            overage_amount=format_micros(usage.overage_micros),
        ),
        spend_cap=None if grant.spend_cap_micros is None else format_micros(grant.spend_cap_micros),
        subscription=_subscription_body(account),
    )


class MonthUsage(BaseModel):
    api_key_prefix: str | None
    tier_id: str
    period_start: str = Field(examples=["2026-05-01T00:00:00+00:00"])
    period_end: str = Field(examples=["2026-06-01T00:00:00+00:00"])
    requests_used: int = Field(description="Every call of the month, overage included.")
    requests_overage: int
    overage_amount: str


@router.get("/v1/account/usage", responses=errors(*AUTHENTICATED))
async def read_usage(ctx: Context, caller: Caller) -> MonthUsage:
    """The calendar month's calls, across all the account's keys, to the last call."""
    identity = await ctx.query(Identify(credential=caller))
    usage = await ctx.gateway.gate.usage(identity.account.grant.account_id)
    start = datetime(usage.day.year, usage.day.month, 1, tzinfo=UTC)
    return MonthUsage(
        api_key_prefix=identity.key_prefix,
        tier_id=identity.account.grant.tier,
        period_start=start.isoformat(),
        period_end=(start + timedelta(days=31)).replace(day=1).isoformat(),
        requests_used=usage.month_calls,
        requests_overage=usage.overage_calls,
        overage_amount=format_micros(usage.overage_micros),
    )


class Day(BaseModel):
    date: date
    requests_used: int
    requests_overage: int


class DailyUsage(BaseModel):
    days: list[Day]


async def daily_usage(ctx: RequestContext, caller: Credential, length: int = 90) -> list[DayUsage]:
    """The durable totals, with today's brought up to the last call."""
    history = await ctx.query(ReadUsageHistory(credential=caller, days=length))
    now = await ctx.gateway.gate.usage(history.account_id)
    earlier = [day for day in history.days if day.day < now.day]
    billed = sum(day.overage_calls for day in earlier if day.day >= now.day.replace(day=1))
    overage = max(0, min(now.day_calls, now.overage_calls - billed))
    return [*earlier, DayUsage(day=now.day, calls=now.day_calls, overage_calls=overage)][-length:]


@router.get("/v1/account/usage/daily", responses=errors(*AUTHENTICATED))
async def read_daily_usage(ctx: Context, caller: Caller) -> DailyUsage:
    """The last 90 UTC days, oldest first."""
    return DailyUsage(
        days=[
            Day(date=day.day, requests_used=day.calls, requests_overage=day.overage_calls)
            for day in await daily_usage(ctx, caller)
        ]
    )


Cursor = Annotated[str | None, Query(max_length=100, description="The last page's `next`.")]


@router.get("/v1/account/audit", responses=errors(*AUTHENTICATED))
async def read_audit(
    ctx: Context,
    caller: Caller,
    limit: Annotated[int, Query(ge=1, le=200)] = 50,
    after: Cursor = None,
) -> AuditPage:
    """Who did what to keys, plan and sign-in, newest first."""
    return await ctx.query(ReadAudit(credential=caller, limit=limit, after=after))
