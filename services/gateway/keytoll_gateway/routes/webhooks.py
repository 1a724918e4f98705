"""Stripe's webhooks: check the signature, and hand the event's ids to billing."""

import json
import re
import time

from fastapi import APIRouter
from pydantic import ValidationError
from stripe import SignatureVerificationError, WebhookSignature

from keytoll_contracts.billing import TakeStripeEvent
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.stripe_events import command_for
from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.web.middleware import WEBHOOK_PATH
from keytoll_gateway.web.request_context import Context

router = APIRouter(include_in_schema=False)

TOLERANCE_SECONDS = 300


def _is_signed(body: bytes, header: str, secret: str) -> bool:
    # The SDK accepts any time in the future.
    times = re.findall(r"(?:^|,)t=(\d{1,12})(?=,|$)", header)
    if len(times) != 1 or int(times[0]) > time.time() + TOLERANCE_SECONDS or not header.isascii():
        return False
    try:
        WebhookSignature.verify_header(body.decode(), header, secret, TOLERANCE_SECONDS)
    except (SignatureVerificationError, UnicodeDecodeError):
        return False
    return True


def _ids(body: bytes) -> TakeStripeEvent:
    try:
        return command_for(json.loads(body))
    except (ValueError, KeyError, AttributeError, RecursionError, ValidationError):
        raise Problem(ErrorCode.BAD_REQUEST, "The body is not a Stripe event.") from None


@router.post(WEBHOOK_PATH)
async def take_webhook(ctx: Context) -> dict[str, bool]:
    body, header = await ctx.request.body(), ctx.request.headers.get("stripe-signature", "")
    secrets = ctx.gateway.settings.require_list("stripe_webhook_secret")
    if not any(_is_signed(body, header, secret) for secret in secrets):
        raise Problem(ErrorCode.INVALID_SIGNATURE)
    await ctx.gateway.bus.send(_ids(body))
    return {"received": True}
