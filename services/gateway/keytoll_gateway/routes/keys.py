"""Making, listing, showing, rotating and revoking keys."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Query
from pydantic import AfterValidator, BaseModel, Field, StringConstraints, field_validator

from keytoll_catalog.routes import SCOPE_PATTERN
from keytoll_contracts.access import Credential
from keytoll_contracts.accounts import Identify
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import (
    CreateKey,
    IssuedKey,
    KeyPage,
    KeyView,
    ListKeys,
    RevealKey,
    ReviewKeys,
    RevokeKey,
    RotateKey,
)
from keytoll_gateway.routes.account import Cursor
from keytoll_gateway.routes.errors import AUTHENTICATED, CHANGE, errors
from keytoll_gateway.routes.fields import Body, Id, Label, Units
from keytoll_gateway.web import request_context
from keytoll_gateway.web.request_context import Caller, Context, RequestContext, SignedIn

router = APIRouter(tags=["Keys"])

_BY_ANYONE = [*request_context.KEY_OR_SESSION, *request_context.IDEMPOTENT]
_LAST_YEAR = 2200
_USUAL_PAGE = 100
_LARGEST_PAGE = 500


def _in_utc(time: datetime) -> datetime:
    if not 2000 < time.year < _LAST_YEAR:
        raise ValueError(f"Must be in the future, and before the year {_LAST_YEAR}")
    time = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    return time.replace(microsecond=time.microsecond // 1000 * 1000)


class KeyBody(Body):
    name: Label | None = Field(None, examples=["production"])
    scopes: list[Annotated[str, StringConstraints(pattern=SCOPE_PATTERN)]] | None = Field(
        None, max_length=32, description="Without them, the key has every scope."
    )
    expires_at: Annotated[datetime, AfterValidator(_in_utc)] | None = Field(
        None, description="UTC, unless it has an offset."
    )
    monthly_budget: Units | None = Field(None, description="The units that it may use in a month.")


class CreatedKey(BaseModel):
    id: str
    account_id: str
    api_key: str
    key_prefix: str
    tier: str
    message: str
    name: str | None
    scopes: list[str] | None
    expires_at: datetime | None
    monthly_budget: int | None


def created_key(ctx: RequestContext, issued: IssuedKey) -> CreatedKey:
    return CreatedKey(
        **issued.key.model_dump(include={"id", "key_prefix", "name", "scopes", "expires_at"}),
        monthly_budget=issued.key.monthly_budget,
        account_id=issued.account_id,
        api_key=ctx.unseal(issued.sealed_key),
        tier=issued.key.tier_id,
        message=(
            "API key created. Sign in to your dashboard to see it again."
            if issued.key.viewable
            else "Save your API key now. It cannot be retrieved later."
        ),
    )


@router.post(
    "/v1/account/api-keys",
    status_code=201,
    dependencies=_BY_ANYONE,
    responses=errors(*CHANGE, ErrorCode.TOO_MANY_KEYS),
)
async def create_key(ctx: Context, caller: Caller, body: KeyBody | None = None) -> CreatedKey:
    """Make another key. One with scopes, an expiry or a budget cannot manage the account."""
    body = body or KeyBody()
    request = CreateKey(
        credential=caller,
        name=body.name or None,
        scopes=None if body.scopes is None else list(dict.fromkeys(body.scopes)),
        expires_at=body.expires_at,
        monthly_budget=body.monthly_budget,
    )
    return created_key(ctx, await ctx.command(request))


@router.get(
    "/v1/account/api-keys",
    dependencies=request_context.KEY_OR_SESSION,
    responses=errors(*AUTHENTICATED),
)
async def list_keys(
    ctx: Context,
    caller: Caller,
    limit: Annotated[
        int | None,
        Query(ge=1, le=_LARGEST_PAGE, description="100, or more if there can be more live keys."),
    ] = None,
    after: Cursor = None,
    live: Annotated[bool, Query(description="Leave out revoked and expired keys.")] = False,
) -> KeyPage:
    """The account's keys, newest first, revoked ones too.

    The first page has every live key, unless there are `limit` or more of them.
    """
    if limit is None:
        limit = min(max(_USUAL_PAGE, ctx.config.keys.max_live + 1), _LARGEST_PAGE)
    page = await ctx.query(ListKeys(credential=caller, limit=limit, after=after, live_only=live))
    return page.model_copy(update={"keys": await with_budget_use(ctx, caller, page.keys)})


async def with_budget_use(
    ctx: RequestContext, caller: Credential, keys: list[KeyView]
) -> list[KeyView]:
    if not any(key.live and key.budget_id for key in keys):
        return keys
    account_id = (await ctx.query(Identify(credential=caller))).account.grant.account_id
    used = (await ctx.gateway.gate.usage(account_id)).budgets_used
    return [
        key.model_copy(update={"budget_used": used.get(key.budget_id, 0)})
        if key.live and key.budget_id
        else key
        for key in keys
    ]


class RevokedKey(BaseModel):
    status: Literal["revoked"]
    key_id: str


@router.delete(
    "/v1/account/api-keys/{key_id}",
    dependencies=_BY_ANYONE,
    responses=errors(*CHANGE, ErrorCode.NOT_FOUND),
)
async def revoke_key(ctx: Context, caller: Caller, key_id: str) -> RevokedKey:
    """End a key at once. Its record stays.

    If a signed-in owner revokes the last unproven key, the signup's saved card is removed too.
    """
    await ctx.command(RevokeKey(credential=caller, key_id=key_id))
    return RevokedKey(status="revoked", key_id=key_id)


class ReviewBody(Body):
    decision: Literal["keep", "revoke"]


class Reviewed(BaseModel):
    status: Literal["kept", "revoked"]


@router.post(
    "/v1/account/key-review",
    dependencies=[*request_context.SESSION, *request_context.IDEMPOTENT],
    responses=errors(*CHANGE),
)
async def review_keys(ctx: Context, owner: SignedIn, body: ReviewBody) -> Reviewed:
    """Keep or revoke all the keys that were made before the address was proven.

    `revoke` says that the card signup was a stranger's, so the saved card is removed too.
    """
    await ctx.command(ReviewKeys(credential=owner, decision=body.decision))
    return Reviewed(status="kept" if body.decision == "keep" else "revoked")


class ShownKey(BaseModel):
    api_key: str
    key_prefix: str


@router.get(
    "/auth/me/api-key",
    dependencies=request_context.SESSION,
    responses=errors(*AUTHENTICATED, ErrorCode.NOT_FOUND),
)
async def reveal_key(
    ctx: Context, owner: SignedIn, key_id: Annotated[str | None, Query(max_length=100)] = None
) -> ShownKey:
    """Show a signed-in owner the newest live viewable key, or the one named."""
    shown = await ctx.query(RevealKey(credential=owner, key_id=key_id))
    return ShownKey(api_key=ctx.unseal(shown.sealed_key), key_prefix=shown.key.key_prefix)


class RotateBody(Body):
    grace_seconds: int | None = Field(None, ge=0, description="How long the old key still works.")
    key_id: Id | None = Field(None, description="For a session. By default, the newest key.")

    @field_validator("grace_seconds", mode="before")
    @classmethod
    def _not_a_flag(cls, value: object) -> object:
        # Pydantic would read `true` as one second, and end a key that was meant to live on.
        if isinstance(value, bool):
            raise ValueError("Must be a number of seconds.")
        return value


class RotatedKey(BaseModel):
    api_key: str
    message: str
    id: str
    key_prefix: str
    old_key_valid_until: datetime | None


@router.post(
    "/auth/rotate-key",
    dependencies=_BY_ANYONE,
    responses=errors(*CHANGE, ErrorCode.NOT_FOUND, ErrorCode.TOO_MANY_KEYS),
)
async def rotate_key(ctx: Context, caller: Caller, body: RotateBody | None = None) -> RotatedKey:
    """Replace a key with one of the same name, scopes, expiry and budget."""
    body = body or RotateBody()
    grace = body.grace_seconds or 0
    ctx.config.require_grace(grace)
    issued = await ctx.command(
        RotateKey(credential=caller, key_id=body.key_id, grace_seconds=grace)
    )
    until = issued.old_key_until
    return RotatedKey(
        api_key=ctx.unseal(issued.sealed_key),
        message=(
            f"API key rotated. Old key works until {until:%Y-%m-%dT%H:%M:%SZ}."
            if until
            else "API key rotated. Old key is now invalid."
        ),
        id=issued.key.id,
        key_prefix=issued.key.key_prefix,
        old_key_valid_until=until,
    )
