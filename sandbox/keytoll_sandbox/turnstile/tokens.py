"""Turnstile's rule: a token is good once, for five minutes."""

import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta

from pydantic import BaseModel, ConfigDict, Field

LIFETIME = timedelta(seconds=300)


class Challenge(BaseModel):
    model_config = ConfigDict(extra="forbid")

    hostname: str = "127.0.0.1"
    action: str = Field(default="signup", pattern=r"^[A-Za-z0-9_-]{0,32}$")
    cdata: str = Field(default="", pattern=r"^[A-Za-z0-9_-]{0,255}$")


@dataclass
class Token:
    challenge: Challenge
    issued_at: datetime
    used: bool = False
    idempotency_key: str | None = None


class Tokens:
    def __init__(self) -> None:
        self._issued: dict[str, Token] = {}

    def issue(self, challenge: Challenge, now: datetime) -> str:
        text = f"0.{secrets.token_urlsafe(48)}"
        self._issued[text] = Token(challenge, now)
        return text

    def verify(self, text: str, idempotency_key: str | None, now: datetime) -> dict[str, object]:
        token = self._issued.get(text)
        if token is None:
            return failure("invalid-input-response")
        is_retry = idempotency_key is not None and idempotency_key == token.idempotency_key
        if now - token.issued_at > LIFETIME or (token.used and not is_retry):
            return failure("timeout-or-duplicate")
        token.used, token.idempotency_key = True, idempotency_key
        return {
            "success": True,
            "error-codes": [],
            "challenge_ts": token.issued_at.strftime("%Y-%m-%dT%H:%M:%S.000Z"),
            **token.challenge.model_dump(),
        }


def failure(code: str) -> dict[str, object]:
    return {"success": False, "error-codes": [code]}
