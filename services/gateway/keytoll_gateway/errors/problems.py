"""The one error body: an RFC 9457 problem that is also an agent's next step."""

import dataclasses
import json
from collections.abc import Sequence
from functools import lru_cache
from http import HTTPStatus
from typing import Any, NamedTuple
from urllib.parse import quote

from starlette.types import Send

from keytoll_chassis.config import Config
from keytoll_contracts.base import Refusal
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors import actions
from keytoll_gateway.errors.action_rules import ActionContext, Step, steps_after
from keytoll_gateway.errors.actions import Action

MEDIA_TYPE = "application/problem+json"
RawHeaders = list[tuple[bytes, bytes]]
_SAFE_IN_A_PATH = "/%:@!$&'()*+,;="  # with `%`, as a path is given still encoded
_NOT_KNOWN = ActionContext()
_HOW_TO_SEND_A_KEY = (
    "Send a key as `X-API-Key: KEY` or as `Authorization: Bearer KEY`, with no quotes around it "
    "and the word Bearer just once."
)


class ProblemType(NamedTuple):
    status: int
    message: str
    explanation: str


PROBLEM_TYPES = {
    ErrorCode.BAD_REQUEST: ProblemType(
        400,
        "The request cannot be read.",
        "The request is malformed, or its path could be read in more than one way.",
    ),
    ErrorCode.INVALID_SIGNATURE: ProblemType(
        400,
        "The Stripe signature is missing, wrong or stale.",
        "A webhook needs a Stripe-Signature made in the last 5 minutes with the endpoint's secret.",
    ),
    ErrorCode.AUTHENTICATION_REQUIRED: ProblemType(
        401,
        "A valid API key is required.",
        "The key is missing, unknown, revoked or expired. Send a live one as X-API-Key, or as "
        "Authorization: Bearer. A sign-in link that is spent or has lapsed gives this error too.",
    ),
    ErrorCode.TIER_LIMIT_EXCEEDED: ProblemType(
        402,
        "Daily limit reached for your tier.",
        "The account has used its calls for this day. They renew at midnight UTC.",
    ),
    ErrorCode.SUBSCRIPTION_INACTIVE: ProblemType(
        402,
        "Your subscription is not active.",
        "The subscription is cancelled or unpaid. The same keys work again once it is paid.",
    ),
    ErrorCode.SPEND_CAP_REACHED: ProblemType(
        402,
        "Your spend cap for this month is reached.",
        "This call would take the month's overage past the cap that the account's owner set.",
    ),
    ErrorCode.INSUFFICIENT_CREDITS: ProblemType(
        402,
        "Your balance cannot pay for this call.",
        "The account has too few credits. The same keys work again as soon as it is topped up.",
    ),
    ErrorCode.KEY_BUDGET_REACHED: ProblemType(
        402,
        "This key's budget for the month is reached.",
        "The account's owner gave this key a monthly budget. It renews on the 1st, UTC.",
    ),
    ErrorCode.CARD_DECLINED: ProblemType(
        402,
        "The card was declined.",
        "Nothing was changed or charged. Use another card. If the bank wants the card's holder to "
        "approve the payment, the first action is `pay`: a page on which they can.",
    ),
    ErrorCode.FORBIDDEN: ProblemType(
        403,
        "This is not allowed.",
        "The key lacks a scope or is restricted, the account is suspended, or a browser check "
        "failed. The message says which.",
    ),
    ErrorCode.NOT_FOUND: ProblemType(
        404, "Not found.", "There is nothing at this address for this caller."
    ),
    ErrorCode.METHOD_NOT_ALLOWED: ProblemType(
        405, "This method is not allowed here.", "The Allow header lists the methods."
    ),
    ErrorCode.REQUEST_TIMEOUT: ProblemType(
        408, "The body did not arrive in time.", "Send the whole request without pausing."
    ),
    ErrorCode.SIGNUP_REFUSED: ProblemType(
        409,
        "This address or card cannot be used to sign up.",
        "Each address and each card signs up once. Sign in, or subscribe through checkout.",
    ),
    ErrorCode.REQUEST_IN_PROGRESS: ProblemType(
        409,
        "A request with this Idempotency-Key is still running.",
        "Send the same request again in a moment to get its outcome.",
    ),
    ErrorCode.TOO_MANY_KEYS: ProblemType(
        409, "The account has too many live keys.", "Revoke a key before you make another."
    ),
    ErrorCode.GONE: ProblemType(
        410,
        "This way of signing up is not offered. Use POST /auth/checkout.",
        "Accounts are made through checkout.",
    ),
    ErrorCode.PAYLOAD_TOO_LARGE: ProblemType(
        413, "The body is too large.", "The message states the limit."
    ),
    ErrorCode.VALIDATION_ERROR: ProblemType(
        422, "The request is not valid.", "`field` names what is wrong, and the message says why."
    ),
    ErrorCode.IDEMPOTENCY_KEY_REUSED: ProblemType(
        422,
        "This Idempotency-Key was used for another request.",
        "Use a new Idempotency-Key for each new request, and the same one only for its retries.",
    ),
    ErrorCode.RATE_LIMITED: ProblemType(
        429,
        "Too many requests. Retry after {seconds} seconds.",
        "Wait for as long as Retry-After says. A refused call uses up nothing.",
    ),
    ErrorCode.QUOTA_EXCEEDED: ProblemType(
        429,
        "Monthly quota reached for your tier.",
        "The account has used its calls for this month. They renew on the 1st, UTC.",
    ),
    ErrorCode.INTERNAL_ERROR: ProblemType(
        500, "Something went wrong on our side.", "Quote the request_id when you report it."
    ),
    ErrorCode.UPSTREAM_UNAVAILABLE: ProblemType(
        502, "The API could not be reached.", "The call was not counted. Try again shortly."
    ),
    ErrorCode.EMAIL_DELIVERY_FAILED: ProblemType(
        503,
        "The email could not be sent. Try again shortly.",
        "Nothing was kept, nothing will be sent later, and the attempt was not counted.",
    ),
    ErrorCode.SERVICE_UNAVAILABLE: ProblemType(
        503,
        "The service is briefly unavailable. A change that you asked for may have been made: "
        "read it back, or send the request again with the same Idempotency-Key.",
        "Part of the service is down. A request that got this answer is never run later.",
    ),
    ErrorCode.UPSTREAM_TIMEOUT: ProblemType(
        504, "The API did not answer in time.", "The call was not counted. Try again shortly."
    ),
}
# Some SDKs would otherwise sleep for all of Retry-After, which may be weeks.
_SPENT = frozenset(
    (
        ErrorCode.QUOTA_EXCEEDED,
        ErrorCode.TIER_LIMIT_EXCEEDED,
        ErrorCode.SPEND_CAP_REACHED,
        ErrorCode.INSUFFICIENT_CREDITS,
        ErrorCode.KEY_BUDGET_REACHED,
    )
)
_RETRY_SECONDS = {
    ErrorCode.SERVICE_UNAVAILABLE: 2,
    ErrorCode.EMAIL_DELIVERY_FAILED: 30,
    ErrorCode.REQUEST_IN_PROGRESS: 1,
}


@dataclasses.dataclass(eq=False)
class Problem(Exception):
    code: ErrorCode
    message: str | None = None
    field: str | None = None
    retry_after: int | None = None
    usage: dict[str, Any] | None = None
    context: ActionContext | None = None
    headers: Sequence[tuple[bytes, bytes]] = ()
    pay_url: str | None = dataclasses.field(default=None, repr=False)  # a secret, kept out of logs

    @classmethod
    def of(cls, refusal: Refusal) -> "Problem":
        return cls(ErrorCode.read(refusal.code), refusal.message, refusal.field)


class Problems:
    def __init__(self, config: Config) -> None:
        self._public_url = config.site.public_url
        self._config = config
        # The gate may refuse thousands of calls a second, in only a few different states.
        self._next_steps = lru_cache(maxsize=1024)(self._find_next_steps)

    def body(self, problem: Problem, path: str, request_id: str) -> dict[str, Any]:
        kind = PROBLEM_TYPES[problem.code]
        message = problem.message or kind.message.format(seconds=problem.retry_after)
        offered, advice = self._next_steps(problem.code, problem.context or _NOT_KNOWN)
        if problem.pay_url:
            offered = [actions.pay_action(problem.pay_url), *offered]
        extras = {"field": problem.field, "usage": problem.usage, "advice": advice}
        return {
            "type": f"{self._public_url}/auth/errors/{problem.code}",
            "title": HTTPStatus(kind.status).phrase,
            "status": kind.status,
            "detail": message,
            "instance": quote(path, safe=_SAFE_IN_A_PATH),
            "request_id": request_id,
            "error": problem.code,
            "message": message,
            **{name: value for name, value in extras.items() if value is not None},
            "actions": offered,
        }

    def _find_next_steps(
        self, code: ErrorCode, context: ActionContext
    ) -> tuple[list[Action], str | None]:
        """The actions, and advice for what no action can mend."""
        steps, site = steps_after(code, context, self._config), self._config.site
        offered = actions.describe(code, steps, context, self._config)
        if code == ErrorCode.AUTHENTICATION_REQUIRED:
            return offered, _HOW_TO_SEND_A_KEY
        if not steps or steps[0] is not Step.CONTACT_THE_SELLER:
            return offered, None
        if site.support_email:
            return offered, f"Only {site.name} can change this: write to {site.support_email}."
        return offered, f"Only {site.name} can change this."

    def render(self, problem: Problem, path: str, request_id: str) -> tuple[int, RawHeaders, bytes]:
        body = json.dumps(self.body(problem, path, request_id), separators=(",", ":")).encode()
        headers = [
            (b"content-type", MEDIA_TYPE.encode()),
            (b"content-length", b"%d" % len(body)),
            (b"cache-control", b"no-store"),
            (b"x-request-id", request_id.encode()),
            *problem.headers,
        ]
        if problem.code == ErrorCode.AUTHENTICATION_REQUIRED:
            headers.append((b"www-authenticate", b'Bearer realm="api"'))
        elif problem.code in _SPENT:
            headers.append((b"x-should-retry", b"false"))
        if seconds := problem.retry_after or _RETRY_SECONDS.get(problem.code):
            headers.append((b"retry-after", b"%d" % seconds))
        return PROBLEM_TYPES[problem.code].status, headers, body

    async def send(self, send: Send, problem: Problem, path: str, request_id: str) -> None:
        status, headers, body = self.render(problem, path, request_id)
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": body})
