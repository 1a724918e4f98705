"""Signing up with a card, for agents and browsers."""

from fastapi import APIRouter, Depends
from pydantic import BaseModel, Field

from keytoll_contracts.billing import SignUpWithCard, StartCardSetup
from keytoll_gateway.errors.action_rules import ActionContext
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.routes.errors import IDEMPOTENT, errors
from keytoll_gateway.routes.fields import Body, Email, Id
from keytoll_gateway.routes.keys import CreatedKey, created_key
from keytoll_gateway.web import request_context
from keytoll_gateway.web.request_context import ThisVisit


async def _require_signup(visit: ThisVisit) -> None:
    if visit.config.signup is None:
        raise Problem("gone")
    visit.set_action_context(ActionContext(signing_up=True))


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
    raise Problem("validation_error", f"{field}: {cause}.", field)


@router.post(
    "/signup",
    status_code=201,
    dependencies=request_context.IDEMPOTENT,
    responses=errors(
        "card_declined", "forbidden", "signup_refused", "gone", "rate_limited", *IDEMPOTENT
    ),
)
async def sign_up(visit: ThisVisit, body: SignupBody) -> CreatedKey:
    """Make an account and its first key, with a card that has not signed up before."""
    _require_one_way(body)
    attempt = await visit.limit_client("signup", visit.config.limits.signup_per_client)
    token = body.turnstile_token
    request = SignUpWithCard(
        email=body.email,
        client=visit.client,
        payment_method_id=body.payment_method_id,
        setup_intent_id=body.setup_intent_id,
        sealed_turnstile_token=visit.gateway.sealer.seal(token) if token else None,
    )
    waiting = False
    try:
        return created_key(visit, await visit.change(request))
    except Problem as problem:
        waiting = problem.code == "request_in_progress"
        raise
    finally:
        if waiting or getattr(visit.request.state, "replayed", False):
            await attempt.take_back()  # it tried no card


class SetupIntentBody(BaseModel):
    client_secret: str
    setup_intent_id: str
    publishable_key: str | None


@router.post("/setup-intent", responses=errors("gone", "rate_limited"))
async def start_card_setup(visit: ThisVisit) -> SetupIntentBody:
    """Give a browser the SetupIntent to confirm with Stripe.js, before it signs up."""
    await visit.limit_client("setup_intent", visit.config.limits.setup_intent_per_client)
    setup = await visit.ask(StartCardSetup())
    return SetupIntentBody(
        client_secret=visit.open(setup.sealed_client_secret),
        setup_intent_id=setup.setup_intent_id,
        publishable_key=visit.gateway.settings.stripe_publishable_key,
    )
