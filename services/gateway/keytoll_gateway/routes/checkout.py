"""Hosted checkout: the tiers, the way to pay, and the poll."""

from typing import Any, Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field

from keytoll_chassis import clock
from keytoll_chassis.config import Config
from keytoll_chassis.errors import Refused
from keytoll_contracts.access import Credential
from keytoll_contracts.accounts import Identify
from keytoll_contracts.billing import EmailCheckout, OpenCheckout, PollCheckout
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.routes.account import LimitsBody, limits_body
from keytoll_gateway.routes.credits import OfferedPack, offered_packs
from keytoll_gateway.routes.errors import CHANGE, errors
from keytoll_gateway.routes.fields import Body, Email, Label, TierName
from keytoll_gateway.web import request_context
from keytoll_gateway.web.padding import padded
from keytoll_gateway.web.request_context import Context, RequestContext
from keytoll_gateway.web.throttle import Limit

router = APIRouter(prefix="/auth", tags=["Checkout"])


class TierBody(BaseModel):
    id: str = Field(examples=["starter"])
    name: str
    price: str = Field(description="For a month.", examples=["49.00"])
    currency: str
    checkout: bool = Field(description="POST /auth/checkout takes it.")
    signup: bool = Field(description="POST /v1/account/signup leads to it.")
    limits: LimitsBody
    entitlements: dict[str, Any]


class Tiers(BaseModel):
    tiers: list[TierBody]
    packs: list[OfferedPack] = Field(description="Credits, for a tier that has monthly_calls.")
    unit: str = Field(description="What limits and packs are counted in.", examples=["call"])


def offered_tiers(config: Config) -> list[TierBody]:
    return [
        TierBody(
            id=name,
            name=config.title(name),
            price=f"{tier.price:.2f}",
            currency=config.billing.currency,
            checkout=name in config.checkout_tiers,
            signup=config.signup is not None and config.signup.tier == name,
            limits=limits_body(tier.limits),
            entitlements=tier.entitlements,
        )
        for name, tier in config.tiers.items()
        if tier.self_serve
    ]


@router.get("/tiers", responses=errors())
async def list_tiers(ctx: Context) -> Tiers:
    """The self-serve tiers, with prices, limits and entitlements, and the packs of credits."""
    config = ctx.config
    return Tiers(tiers=offered_tiers(config), packs=offered_packs(config), unit=config.usage.unit)


class CheckoutBody(Body):
    email: Email
    tier: TierName
    name: Label | None = None


class EmailSent(BaseModel):
    status: Literal["email_sent"]
    session_id: str
    poll_url: str
    sent_at: str = Field(examples=["2026-04-08T18:42:11.123Z"])


class CheckoutLink(BaseModel):
    checkout_url: str
    session_id: str
    poll_url: str
    flow: Literal["new", "reactivation", "active"]


@router.post(
    "/checkout",
    dependencies=[*request_context.KEY, *request_context.IDEMPOTENT],
    responses=errors(*CHANGE, ErrorCode.EMAIL_DELIVERY_FAILED),
    openapi_extra={"security": [{}]},
)
async def start_checkout(ctx: Context, body: CheckoutBody) -> EmailSent | CheckoutLink:
    """Subscribe. With no key, the link goes by mail, and the answer is alike for any address.

    With a key of the address's own account, the link is in the answer.
    """
    config, limits = ctx.config, ctx.config.limits
    credential = await _own_key(ctx, body.email) if ctx.key else None
    config.require_tier(body.tier, config.checkout_tiers)
    # One figure for both limits, or a 429 would tell that others have asked for this address.
    wait = max(limits.window_seconds, limits.checkout_lock_seconds)
    await ctx.limit_client("checkout_client", limits.checkout_per_client, wait)
    if credential is None:
        return await _by_mail(ctx, body, wait)
    opened = await ctx.command(
        OpenCheckout(credential=credential, email=body.email, tier=body.tier)
    )
    return CheckoutLink(
        checkout_url=ctx.unseal(opened.sealed_url),
        session_id=opened.session_id,
        poll_url=_poll_url(config, opened.session_id),
        flow=opened.flow,
    )


async def _own_key(ctx: RequestContext, email: str) -> Credential:
    """Comes before every other check, so that another's address gets just what a bad key gets."""
    await ctx.limit_anonymous()
    credential = await ctx.by_key(limited=False)
    await ctx.query(Identify(credential=credential, email=email))
    return credential


async def _by_mail(ctx: RequestContext, body: CheckoutBody, wait: float) -> EmailSent:
    limits = ctx.config.limits
    most, lock = limits.checkout_per_address, limits.checkout_lock_seconds
    limit = Limit("checkout_address", most, limits.window_seconds, lock, wait)
    attempt = await ctx.gateway.throttle.count(limit, body.email)
    async with padded(ctx.config.checkout.min_seconds):
        try:
            sent = await ctx.query(
                EmailCheckout(email=body.email, tier=body.tier, name=body.name or None)
            )
        except (Problem, Refused):
            await attempt.refund()
            raise
    return EmailSent(
        status="email_sent",
        session_id=sent.session_id,
        poll_url=_poll_url(ctx.config, sent.session_id),
        # The true moment would show through the padding.
        sent_at=clock.now().isoformat(timespec="milliseconds").replace("+00:00", "Z"),
    )


def _poll_url(config: Config, session_id: str) -> str:
    return f"{config.site.public_url}/auth/checkout/{session_id}/status"


class CheckoutStatus(BaseModel):
    status: Literal["pending", "expired", "completed"]
    dashboard_url: str | None = Field(None, description="Once it is completed.")


@router.get(
    "/checkout/{session_id}/status",
    response_model_exclude_none=True,
    responses=errors(ErrorCode.NOT_FOUND, ErrorCode.RATE_LIMITED),
)
async def poll_checkout(ctx: Context, session_id: str) -> CheckoutStatus:
    """`completed` once this checkout is paid and its account can sign in."""
    await ctx.limit_anonymous()
    status = (await ctx.query(PollCheckout(session_id=session_id))).status
    dashboard_url = ctx.config.site.dashboard if status == "completed" else None
    return CheckoutStatus(status=status, dashboard_url=dashboard_url)


@router.post("/register", status_code=410, responses=errors(ErrorCode.GONE), deprecated=True)
async def register() -> None:
    """Always 410. Accounts are made through checkout."""
    raise Problem(ErrorCode.GONE)
