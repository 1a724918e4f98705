"""Prepaid credits: the balance, buying a pack, and automatic top-ups."""

from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field, StringConstraints
from redis.exceptions import RedisError

from keytoll_catalog.money import format_micros, to_micros
from keytoll_chassis.config import Config
from keytoll_contracts.access import Credential
from keytoll_contracts.credits import (
    AutoTopUp,
    BuyPack,
    CreditsView,
    OpenPackCheckout,
    ReadCredits,
    SetAutoTopUp,
    Source,
)
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.routes.account import Cursor
from keytoll_gateway.routes.billing import with_actions_for
from keytoll_gateway.routes.errors import AUTHENTICATED, CHANGE, errors
from keytoll_gateway.routes.fields import Body, Units
from keytoll_gateway.web import idempotency, request_context
from keytoll_gateway.web.request_context import Caller, Context, RequestContext

router = APIRouter(
    prefix="/v1/account", tags=["Credits"], dependencies=request_context.KEY_OR_SESSION
)

_BUYING = (*CHANGE, ErrorCode.SUBSCRIPTION_INACTIVE)

PackName = Annotated[
    str,
    StringConstraints(strip_whitespace=True, to_lower=True, max_length=100),
    Field(description="An `id` in the `packs` of GET /auth/tiers."),
]


class OfferedPack(BaseModel):
    id: str = Field(examples=["small"])
    name: str
    price: str = Field(examples=["10.00"])
    currency: str
    units: int
    expires_days: int | float | None = Field(description="Null if its credits never expire.")


def offered_packs(config: Config) -> list[OfferedPack]:
    return [
        OfferedPack(
            id=name,
            name=config.pack_title(name),
            price=f"{pack.price:.2f}",
            currency=config.billing.currency,
            units=pack.units,
            expires_days=pack.expires_days,
        )
        for name, pack in config.packs.items()
    ]


class AutoTopUpSettings(BaseModel):
    below: int
    pack: str
    monthly_limit: str


def _settings(settings: AutoTopUp | None) -> AutoTopUpSettings | None:
    if settings is None:
        return None
    limit = format_micros(settings.monthly_limit_micros)
    return AutoTopUpSettings(below=settings.below, pack=settings.pack, monthly_limit=limit)


class CreditGrantBody(BaseModel):
    id: str
    units: int = Field(description="As granted. Below zero, the seller took credits.")
    remaining: int
    expires_at: datetime | None
    source: Source
    pack: str | None
    taken_back: int = Field(description="By refunds and disputes.")
    created_at: datetime


class Credits(BaseModel):
    balance: int = Field(description="Below zero it is a debt, which the next credits repay.")
    grants: list[CreditGrantBody] = Field(description="Newest first.")
    next: str | None
    auto_top_up: AutoTopUpSettings | None
    auto_top_up_this_month: str | None = Field(description="What counts against monthly_limit.")


async def exact_credits(
    ctx: RequestContext, caller: Credential, limit: int, after: str | None
) -> CreditsView:
    """A page of the ledger, brought up to the last settled call."""
    gate = ctx.gateway.gate
    found = await ctx.query(ReadCredits(credential=caller, limit=limit, after=after))
    await gate.apply(found.grants)  # the latest grant's event may still be on its way
    balance = await gate.balance(found.account_id)
    grants = [
        grant.model_copy(update={"remaining": max(balance.remaining.get(grant.id, 0), 0)})
        for grant in found.credits.grants
    ]
    return found.credits.model_copy(update={"balance": balance.units, "grants": grants})


@router.get("/credits", responses=errors(*AUTHENTICATED))
async def read_credits(
    ctx: Context,
    caller: Caller,
    limit: Annotated[int, Query(ge=1, le=500)] = 100,
    after: Cursor = None,
) -> Credits:
    """The balance and its grants, exact to the last settled call."""
    view = await exact_credits(ctx, caller, limit, after)
    auto = view.auto_top_up
    return Credits(
        balance=view.balance,
        grants=[CreditGrantBody(**grant.model_dump()) for grant in view.grants],
        next=view.next,
        auto_top_up=_settings(auto),
        auto_top_up_this_month=format_micros(auto.month_micros) if auto else None,
    )


class PackBody(Body):
    pack: PackName


class BoughtPack(BaseModel):
    balance: int
    grant_id: str


@router.post(
    "/credits",
    status_code=201,
    dependencies=request_context.IDEMPOTENT,
    responses=errors(*_BUYING, ErrorCode.CARD_DECLINED),
)
async def buy_pack(ctx: Context, caller: Caller, body: PackBody) -> BoughtPack:
    """Buy a pack of credits with the card on file. The very next call can spend them."""
    async with with_actions_for(ctx, caller, buying_credits=True):
        bought = await ctx.command(BuyPack(credential=caller, pack=body.pack))
    balance = (await ctx.gateway.gate.balance(bought.account_id)).units
    if idempotency.HEADER in ctx.request.headers:
        balance = await _first_answered(ctx, bought.purchase_id, balance)
    return BoughtPack(balance=balance, grant_id=bought.purchase_id)


async def _first_answered(ctx: RequestContext, purchase_id: str, balance: int) -> int:
    """A retry gets the first answer again, and billing's stored reply has no balance."""
    name, keep = f"balance_after:{purchase_id}", ctx.config.limits.idempotency_seconds
    with suppress(RedisError):
        await ctx.gateway.redis.set(name, balance, px=round(keep * 1000), nx=True)
        return int(await ctx.gateway.redis.get(name) or balance)
    return balance


class PackCheckoutLink(BaseModel):
    checkout_url: str


@router.post(
    "/credits/checkout", dependencies=request_context.IDEMPOTENT, responses=errors(*_BUYING)
)
async def open_pack_checkout(ctx: Context, caller: Caller, body: PackBody) -> PackCheckoutLink:
    """A page on which a person pays for a pack. The credits come once it is paid."""
    async with with_actions_for(ctx, caller, buying_credits=True):
        opened = await ctx.command(OpenPackCheckout(credential=caller, pack=body.pack))
    return PackCheckoutLink(checkout_url=ctx.unseal(opened.sealed_url))


class AutoTopUpBody(Body):
    below: Units = Field(description="A balance under this many units buys the pack.")
    pack: PackName
    monthly_limit: Decimal = Field(
        ge=0,
        lt=10**9,
        decimal_places=2,
        examples=["50.00"],
        description="The most that it may buy in a calendar month, before tax.",
    )


class AutoTopUpSet(BaseModel):
    auto_top_up: AutoTopUpSettings | None


@router.put("/auto-top-up", dependencies=request_context.IDEMPOTENT, responses=errors(*_BUYING))
async def set_auto_top_up(
    ctx: Context, caller: Caller, body: AutoTopUpBody | None = None
) -> AutoTopUpSet:
    """Buy a pack with the card on file whenever the balance is low. `null` turns it off.

    If the balance is low now, it buys one now. Three failed charges in a row turn it off.
    """
    settings = None
    if body:
        micros = to_micros(body.monthly_limit)
        settings = AutoTopUp(below=body.below, pack=body.pack, monthly_limit_micros=micros)
    async with with_actions_for(ctx, caller, buying_credits=True):
        changed = await ctx.command(SetAutoTopUp(credential=caller, auto_top_up=settings))
    return AutoTopUpSet(auto_top_up=_settings(changed.auto_top_up))
