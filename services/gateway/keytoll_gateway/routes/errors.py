"""Declaring a route's errors for the OpenAPI document."""

from typing import Any

from pydantic import BaseModel, Field

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import MEDIA_TYPE, PROBLEM_TYPES

_EVERYWHERE = (
    ErrorCode.REQUEST_TIMEOUT,
    ErrorCode.PAYLOAD_TOO_LARGE,
    ErrorCode.VALIDATION_ERROR,
    ErrorCode.INTERNAL_ERROR,
    ErrorCode.SERVICE_UNAVAILABLE,
)
AUTHENTICATED = (ErrorCode.AUTHENTICATION_REQUIRED, ErrorCode.FORBIDDEN, ErrorCode.RATE_LIMITED)
IDEMPOTENT = (ErrorCode.REQUEST_IN_PROGRESS, ErrorCode.IDEMPOTENCY_KEY_REUSED)
CHANGE = (*AUTHENTICATED, *IDEMPOTENT)


class ActionField(BaseModel):
    name: str
    type: str
    required: bool
    description: str
    options: list[str] | list[bool] | None = None


class Action(BaseModel):
    rel: str
    href: str
    method: str
    description: str
    auth: str = Field(
        description="`key`: send the same key. `session`: send the same cookie and Origin. "
        "`none`: send neither."
    )
    fields: list[ActionField] = Field(description="Of the JSON body.")


class ProblemBody(BaseModel):
    """An RFC 9457 problem, with the steps that are open to the caller."""

    type: str = Field(description="A page that explains the error.")
    title: str
    status: int
    detail: str
    instance: str
    request_id: str
    error: str
    message: str
    field: str | None = Field(None, description="What a validation_error is about.")
    usage: dict[str, int | str] | None = Field(None, description="`limit` and `used`.")
    advice: str | None = Field(None, description="For a person, when only the seller can help.")
    actions: list[Action]


def errors(*codes: ErrorCode) -> dict[int | str, dict[str, Any]]:
    """reference.py adds the examples, as they depend on the configuration."""
    by_status: dict[int, list[str]] = {}
    for code in dict.fromkeys((*codes, *_EVERYWHERE)):
        by_status.setdefault(PROBLEM_TYPES[code].status, []).append(code)
    schema = {"$ref": "#/components/schemas/ProblemBody"}
    return {
        status: {
            "description": ", ".join(f"`{code}`" for code in found),
            "content": {MEDIA_TYPE: {"schema": schema, "examples": {code: {} for code in found}}},
        }
        for status, found in sorted(by_status.items())
    }
