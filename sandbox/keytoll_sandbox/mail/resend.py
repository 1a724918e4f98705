"""Resend's `POST /emails`, refusing what Resend refuses."""

import hashlib
import re
from typing import Annotated, Any

from aiohttp import web
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationError

from keytoll_sandbox.faults import Faults
from keytoll_sandbox.mail.inbox import Delivery, Inbox, Message
from keytoll_sandbox.mail.rate_limit import RateLimit

ADDRESS = r"[^\s<>@,]+@[^\s<>@,]+\.[^\s<>@,]+"
MAILBOX = re.compile(rf"({ADDRESS})|[^<>\r\n]*<({ADDRESS})>")
ERROR_NAMES = {
    400: "validation_error",
    401: "missing_api_key",
    403: "invalid_api_key",
    409: "concurrent_idempotent_requests",
    422: "validation_error",
    429: "rate_limit_exceeded",
}


class Refusal(Exception):
    def __init__(self, status: int, message: str, name: str | None = None) -> None:
        name = name or ERROR_NAMES.get(status, "application_error")
        body = {"statusCode": status, "name": name, "message": message}
        headers = {"retry-after": "1"} if name == "rate_limit_exceeded" else {}
        self.response = web.json_response(body, status=status, headers=headers)


def _bare_address(mailbox: str) -> str:
    match = MAILBOX.fullmatch(mailbox)
    if match:
        return match[1] or match[2]
    raise ValueError("it must follow the `email@example.com` or `Name <email@example.com>` format")


Address = Annotated[str, AfterValidator(_bare_address)]
Addresses = Annotated[
    list[Address],
    Field(max_length=50),
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


class Email(BaseModel):
    sender: Address = Field(alias="from")
    to: Addresses = Field(min_length=1)
    subject: str = Field(pattern=r"^[^\r\n]+$")
    html: str | None = None
    text: str | None = None
    cc: Addresses | None = None
    bcc: Addresses | None = None
    reply_to: Addresses | None = None
    headers: dict[str, str] | None = None
    tags: list[dict[str, str]] | None = None
    attachments: list[dict[str, Any]] | None = None
    scheduled_at: str | None = None

    @property
    def recipients(self) -> list[str]:
        return [*self.to, *(self.cc or ()), *(self.bcc or ())]


class Resend:
    def __init__(self, inbox: Inbox, faults: Faults, rate_limit: RateLimit) -> None:
        self._inbox = inbox
        self._faults = faults
        self._rate_limit = rate_limit
        self._keys_in_flight: set[str | None] = set()

    async def send(self, request: web.Request) -> web.Response:
        if not request.headers.get("User-Agent"):
            # Resend's firewall answers this one, so it is not JSON.
            return web.Response(status=403, text="error code: 1010")
        try:
            _authenticate(request)
            if not self._rate_limit.admit():
                raise Refusal(429, "Too many requests. Please limit the requests per second.")
            key = _idempotency_key(request)
            delivery = await self._send_once(await _read_email(request), key)
            response = web.json_response({"id": delivery.id})
        except Refusal as refusal:
            response = refusal.response
        response.headers.update(self._rate_limit.headers())
        return response

    async def _send_once(self, email: Email, key: str | None) -> Delivery:
        if key and key in self._keys_in_flight:
            raise Refusal(409, "A request with this idempotency key is still in progress.")
        self._keys_in_flight.add(key)
        try:
            fault = await self._faults.apply([each.lower() for each in email.recipients])
        finally:
            self._keys_in_flight.discard(key)
        if fault and fault.status:
            raise Refusal(fault.status, "The sandbox was told to fail this request.", fault.name)

        digest = hashlib.sha256(email.model_dump_json().encode()).hexdigest()
        earlier = self._inbox.sent_with(key or "")
        if earlier:
            if earlier.payload_digest != digest:
                message = "This idempotency key was already used with a different payload."
                raise Refusal(409, message, "invalid_idempotent_request")
            return earlier
        copies = [
            Message(to=recipient, subject=email.subject, text=email.text, html=email.html)
            for recipient in email.recipients
        ]
        delivery = Delivery(idempotency_key=key, payload_digest=digest, messages=copies)
        self._inbox.add(delivery)
        return delivery


def _authenticate(request: web.Request) -> None:
    scheme, _, key = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not key:
        raise Refusal(401, "Missing API key in the authorization header.")
    if not key.startswith("re_"):
        raise Refusal(403, "API key is invalid.")


def _idempotency_key(request: web.Request) -> str | None:
    key = request.headers.get("Idempotency-Key")
    if key is not None and not 1 <= len(key) <= 256:
        raise Refusal(400, "The key must be between 1-256 chars.", "invalid_idempotency_key")
    return key


async def _read_email(request: web.Request) -> Email:
    if request.content_type != "application/json":
        raise Refusal(400, "The request body must be JSON.")
    try:
        email = Email.model_validate_json(await request.read())
    except ValidationError as error:
        first = error.errors()[0]
        if not first["loc"]:
            raise Refusal(400, "The request body must be a JSON object.") from None
        field = first["loc"][0]
        if first["type"] == "missing":
            raise Refusal(422, f"Missing `{field}` field.", "missing_required_field") from None
        raise Refusal(422, f"Invalid `{field}` field. {first['msg']}.") from None
    if not (email.html or email.text):
        raise Refusal(422, "Missing `html` or `text` field.", "missing_required_field")
    return email
