"""The billing portal, plan changes and the spend cap."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field, HttpUrl, UrlConstraints

from keytoll_catalog.money import format_micros, to_micros
from keytoll_catalog.packs import can_use_credits
from keytoll_chassis.errors import Refused
from keytoll_contracts.access import Credential
from keytoll_contracts.accounts import Identify, SetSpendCap
from keytoll_contracts.billing import ChangeTier, OpenPortal
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.action_rules import ActionContext
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.routes.errors import CHANGE, errors
from keytoll_gateway.routes.fields import Body, TierName
from keytoll_gateway.web import request_context
from keytoll_gateway.web.request_context import Caller, Context, RequestContext

router = APIRouter(
    tags=["Billing"], dependencies=[*request_context.KEY_OR_SESSION, *request_context.IDEMPOTENT]
)


class PortalBody(Body):
    return_url: Annotated[HttpUrl, UrlConstraints(max_length=2000)] | None = Field(
        None, description="Where the portal's way back leads. By default, the dashboard."
    )


class Portal(BaseModel):
    url: str = Field(description="It lapses after 5 minutes unused.")
    warning: str | None = Field(None, description="Only for an account that has credits.")


@router.post(
    "/auth/billing-portal",
    name="open_billing_portal",
    response_model_exclude_none=True,
    responses=errors(*CHANGE),
)
@router.post("/v1/account/portal", response_model_exclude_none=True, responses=errors(*CHANGE))
async def open_portal(ctx: Context, caller: Caller, body: PortalBody | None = None) -> Portal:
    """A link to Stripe's billing portal, for the plan, the card and the invoices."""
    back = str(body.return_url) if body and body.return_url else ctx.config.site.page("/billing")
    link = await ctx.command(OpenPortal(credential=caller, return_url=back))
    return Portal(url=ctx.unseal(link.sealed_url), warning=await _credits_warning(ctx, caller))


async def _credits_warning(ctx: RequestContext, caller: Credential) -> str | None:
    """Stripe's portal knows nothing of credits, and so cannot warn of this itself."""
    if not ctx.config.has_credits:
        return None
    grant = (await ctx.query(Identify(credential=caller))).account.grant
    balance = (await ctx.gateway.gate.balance(grant.account_id)).units
    if balance <= 0:
        return None
    return (
        f"Your credits ({ctx.config.usage.show(balance, ctx.config.billing.currency)}) are kept if "
        "you cancel or change your plan, but only a running plan with a monthly quota can use them."
    )


class TierChangeBody(Body):
    tier: TierName
    confirm: bool = Field(
        False, description="Change even to a tier on which the account's credits cannot be used."
    )


class TierChanged(BaseModel):
    tier: str
    status: Literal["changed", "scheduled", "restarted", "unchanged"]
    effective_at: datetime
    message: str


_MESSAGES = {
    "changed": "Your plan is now {title}.",
    "scheduled": "Your plan changes to {title} on {day:%Y-%m-%d}, when this period ends.",
    "restarted": "Your subscription has restarted, on {title}.",
    "unchanged": "Your plan stays {title}.",
}


@router.post("/v1/account/tier", responses=errors(*CHANGE, ErrorCode.CARD_DECLINED))
async def change_tier(ctx: Context, caller: Caller, body: TierChangeBody) -> TierChanged:
    """Change the plan, or restart a cancelled one, on the card on file.

    An upgrade is charged and takes effect now. A downgrade waits for the period's end.
    """
    async with with_actions_for(ctx, caller):
        if not body.confirm:
            await _refuse_if_credits_stranded(ctx, caller, body.tier)
        change = await ctx.command(ChangeTier(credential=caller, tier=body.tier))
    title = ctx.config.title(change.tier)
    message = _MESSAGES[change.outcome].format(title=title, day=change.effective_at)
    is_locked = any(grant.plan_changes == "none" for grant in change.grants.accounts)
    if change.outcome == "unchanged" and is_locked:
        message += " Anything that we have planned for it still stands."
    return TierChanged(
        tier=change.tier,
        status=change.outcome,
        effective_at=change.effective_at,
        message=message,
    )


async def _refuse_if_credits_stranded(ctx: RequestContext, caller: Credential, tier: str) -> None:
    config = ctx.config
    if tier not in config.self_serve_tiers or can_use_credits(config.tiers[tier].limits):
        return
    account = (await ctx.query(Identify(credential=caller, to_manage=True))).account
    planned = account.subscription.next_tier if account.subscription else None
    if tier in (account.grant.tier, planned) or not can_use_credits(account.grant.limits):
        return
    balance = (await ctx.gateway.gate.balance(account.grant.account_id)).units
    if balance > 0:
        raise Problem(
            ErrorCode.VALIDATION_ERROR,
            f"confirm: {config.title(tier)} has no monthly quota, so your credits "
            f"({config.usage.show(balance, config.billing.currency)}) would be kept but could not "
            'be used. Nothing was changed. To change anyway, send "confirm": true.',
            "confirm",
            context=ActionContext(by_session=caller.kind == "session", tier_to_confirm=tier),
        )


@asynccontextmanager
async def with_actions_for(
    ctx: RequestContext, caller: Credential, buying_credits: bool = False
) -> AsyncIterator[None]:
    """Gives a refused purchase the next steps that suit the caller's account."""
    try:
        yield
    except Problem as problem:
        if problem.code in (
            ErrorCode.CARD_DECLINED,
            ErrorCode.SUBSCRIPTION_INACTIVE,
            ErrorCode.FORBIDDEN,
        ):
            problem.context = await _action_context(ctx, caller, buying_credits)
        raise


async def _action_context(
    ctx: RequestContext, caller: Credential, buying_credits: bool
) -> ActionContext | None:
    try:
        identity = await ctx.query(Identify(credential=caller, to_manage=buying_credits))
    except (Problem, Refused):
        return None  # the first refusal is still the answer, with only the actions that always work
    grant = identity.account.grant
    return ActionContext(
        by_session=caller.kind == "session",
        buying_credits=buying_credits,
        status=grant.status,
        subscribed=grant.subscribed,
        plan_changes=grant.plan_changes,
    )


class SpendCapBody(Body):
    amount: Annotated[Decimal, Field(ge=0, lt=10**9, decimal_places=2)] | None = Field(
        examples=["20.00"], description="Null lifts the cap."
    )


class SpendCap(BaseModel):
    amount: str | None


@router.put("/v1/account/spend-cap", responses=errors(*CHANGE))
async def set_spend_cap(ctx: Context, caller: Caller, body: SpendCapBody | None = None) -> SpendCap:
    """Set the most overage in a month. Calls stop at the gate before it is passed."""
    # Only the body `null` gives None. An absent one is read as {}, which lacks its amount.
    micros = None if body is None or body.amount is None else to_micros(body.amount)
    await ctx.command(SetSpendCap(credential=caller, micros=micros))
    return SpendCap(amount=None if micros is None else format_micros(micros))
