"""Magic links, sessions and recovery."""

from datetime import datetime
from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field

from keytoll_chassis.addresses import canonical_email
from keytoll_chassis.errors import Refused
from keytoll_chassis.sealing import token_digest
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.sign_in import NoteRecovery, RequestSignIn, SignIn, SignOut
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.routes.errors import AUTHENTICATED, errors
from keytoll_gateway.routes.fields import Body, Email
from keytoll_gateway.web import cookies, request_context
from keytoll_gateway.web.padding import padded
from keytoll_gateway.web.request_context import Context, SignedIn
from keytoll_gateway.web.throttle import Limit

router = APIRouter(prefix="/auth", tags=["Sign-in"])


class RecoverBody(Body):
    email: str = Field(examples=["ann@example.com"])


class Recovery(BaseModel):
    message: str
    dashboard_url: str


@router.post("/recover", responses=errors(ErrorCode.RATE_LIMITED))
async def recover(ctx: Context, body: RecoverBody) -> Recovery:
    """Say where a lost key is found. The answer is alike for any text, and no mail is sent."""
    await ctx.limit_client("recover", ctx.config.limits.recover_per_client)
    try:
        email = canonical_email(body.email)
    except ValueError:
        email = ""
    async with padded(ctx.config.sign_in.min_seconds):
        await ctx.query(NoteRecovery(email=email, client=ctx.client))
    return Recovery(
        message="Sign in to your dashboard to view or rotate your API key.",
        dashboard_url=ctx.config.site.dashboard,
    )


class MagicLinkBody(Body):
    email: Email


class LinkRequested(BaseModel):
    message: str


@router.post("/magic-link", status_code=202, responses=errors(ErrorCode.RATE_LIMITED))
async def request_magic_link(ctx: Context, body: MagicLinkBody) -> LinkRequested:
    """Mail a sign-in link, good once. The answer is alike for any address."""
    limits = ctx.config.limits
    window = limits.window_seconds
    await ctx.limit_client("magic_link_client", limits.magic_link_per_client, window)
    limit = Limit("magic_link_address", limits.magic_link_per_address, window, told_seconds=window)
    attempt = await ctx.gateway.throttle.count(limit, body.email)
    async with padded(ctx.config.sign_in.min_seconds):
        try:
            await ctx.query(RequestSignIn(email=body.email))
        except (Problem, Refused):
            await attempt.refund()  # or retries during an outage would lock the owner out
            raise
    if ctx.origin() != "other":  # or another site could choose whom this browser signs in as
        ctx.gateway.cookies.set(ctx.response, cookies.SIGN_IN, body.email)
    return LinkRequested(message="If that address has an account, a sign-in link is on its way.")


class SessionBody(Body):
    token: str = Field(min_length=1, max_length=200, description="From the link's `?token=`.")
    email: Email | None = Field(None, description="Needed unless this browser asked for the link.")


class SessionStarted(BaseModel):
    status: Literal["signed_in"]
    account_id: str
    expires_at: datetime
    destination: Literal["dashboard", "portal"] = Field(description="Where the link leads.")
    unproven_keys: int = Field(description="To keep or revoke at POST /v1/account/key-review.")
    review_due: bool = Field(
        description="POST /v1/account/key-review is awaited, if only for the card of a signup."
    )


@router.post("/session", responses=errors(*AUTHENTICATED))
async def sign_in(ctx: Context, body: SessionBody) -> SessionStarted:
    """Spend a link's token for a session cookie."""
    ctx.require_origin("dashboard", "none")
    jar = ctx.gateway.cookies
    if (email := body.email or jar.read(ctx.request, cookies.SIGN_IN)) is None:
        raise Problem(ErrorCode.VALIDATION_ERROR, "email: Field required.", "email")
    await ctx.limit_anonymous()
    digest = token_digest(body.token.strip())
    session = await ctx.query(SignIn(token_digest=digest, email=email, client=ctx.client))
    jar.set(
        ctx.response, cookies.SESSION, f"{session.account_id} {ctx.unseal(session.sealed_token)}"
    )
    if cookies.SIGN_IN in ctx.request.cookies:
        jar.clear(ctx.response, cookies.SIGN_IN)
    return SessionStarted(
        status="signed_in",
        account_id=session.account_id,
        expires_at=session.expires_at,
        destination=session.destination,
        unproven_keys=session.unproven_keys,
        review_due=session.signup_review_due or session.unproven_keys > 0,
    )


class SignedOut(BaseModel):
    status: Literal["signed_out"]


@router.delete("/session", dependencies=request_context.SESSION, responses=errors(*AUTHENTICATED))
async def sign_out(ctx: Context, owner: SignedIn, everywhere: bool = False) -> SignedOut:
    """End this session, or with `everywhere` all of the account's and its unspent links."""
    await ctx.query(SignOut(credential=owner, everywhere=everywhere))
    ctx.gateway.cookies.clear(ctx.response, cookies.SESSION)
    return SignedOut(status="signed_out")
