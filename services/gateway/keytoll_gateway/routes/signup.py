"""Signing up with a card, for agents and browsers."""

from fastapi import APIRouter, Depends
from pydantic import BaseModel, Field

from keytoll_contracts.billing import SignUpWithCard, StartCardSetup
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.action_rules import ActionContext
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.routes.errors import IDEMPOTENT, errors
from keytoll_gateway.routes.fields import Body, Email, Id
from keytoll_gateway.routes.keys import CreatedKey, created_key
from keytoll_gateway.web import request_context
from keytoll_gateway.web.request_context import Context


async def _require_signup(ctx: Context) -> None:
    if ctx.config.signup is None:
        raise Problem(ErrorCode.GONE)
    ctx.set_action_context(ActionContext(signing_up=True))


router = APIRouter(prefix="/v1/account", tags=["Signup"], dependencies=[Depends(_require_signup)])


class SignupBody(Body):
    email: Email
    payment_method_id: Id | None = Field(
        None, examples=["pm_card_visa"], description="/auth/llms.txt says how to make one."
    )
    setup_intent_id: Id | None = Field(None, description="From a browser, with turnstile_token.")
    turnstile_token: str | None = Field(None, min_length=1, max_length=2048)


def _require_one_way(body: SignupBody) -> None:
    if body.payment_method_id and body.setup_intent_id:
        field, cause = "setup_intent_id", "Send it or payment_method_id, not both"
    elif body.setup_intent_id and not body.turnstile_token:
        field, cause = "turnstile_token", "Field required with setup_intent_id"
    elif body.turnstile_token and not body.setup_intent_id:
        field, cause = "setup_intent_id", "Field required with turnstile_token"
    elif not (body.payment_method_id or body.setup_intent_id):
        field, cause = "payment_method_id", "Send it, or setup_intent_id with turnstile_token"
    else:
        return
    raise Problem(ErrorCode.VALIDATION_ERROR, f"{field}: {cause}.", field)


@router.post(
    "/signup",
    status_code=201,
    dependencies=request_context.IDEMPOTENT,
    responses=errors(
        ErrorCode.CARD_DECLINED,
        ErrorCode.FORBIDDEN,
        ErrorCode.SIGNUP_REFUSED,
        ErrorCode.GONE,
        ErrorCode.RATE_LIMITED,
        *IDEMPOTENT,
    ),
)
async def sign_up(ctx: Context, body: SignupBody) -> CreatedKey:
    """Make an account and its first key, with a card that has not signed up before."""
    _require_one_way(body)
    attempt = await ctx.limit_client("signup", ctx.config.limits.signup_per_client)
    token = body.turnstile_token
    request = SignUpWithCard(
        email=body.email,
        client=ctx.client,
        payment_method_id=body.payment_method_id,
        setup_intent_id=body.setup_intent_id,
        sealed_turnstile_token=ctx.gateway.sealer.seal(token) if token else None,
    )
    waiting = False
    try:
        return created_key(ctx, await ctx.command(request))
    except Problem as problem:
        waiting = problem.code == ErrorCode.REQUEST_IN_PROGRESS
        raise
    finally:
        if waiting or getattr(ctx.request.state, "replayed", False):
            await attempt.refund()  # it tried no card


class SetupIntentBody(BaseModel):
    client_secret: str
    setup_intent_id: str
    publishable_key: str | None


@router.post("/setup-intent", responses=errors(ErrorCode.GONE, ErrorCode.RATE_LIMITED))
async def start_card_setup(ctx: Context) -> SetupIntentBody:
    """Give a browser the SetupIntent to confirm with Stripe.js, before it signs up."""
    await ctx.limit_client("setup_intent", ctx.config.limits.setup_intent_per_client)
    setup = await ctx.query(StartCardSetup())
    return SetupIntentBody(
        client_secret=ctx.unseal(setup.sealed_client_secret),
        setup_intent_id=setup.setup_intent_id,
        publishable_key=ctx.gateway.settings.stripe_publishable_key,
    )
