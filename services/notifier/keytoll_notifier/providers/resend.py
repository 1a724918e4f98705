"""Sending through Resend's HTTP API."""

import asyncio
import re
from contextlib import suppress
from email.utils import parsedate_to_datetime

import httpx

from keytoll_chassis import clock
from keytoll_chassis.errors import ConfigError
from keytoll_notifier.composing.emails import Email, Sender
from keytoll_notifier.providers.interface import (
    CHECK_SECONDS,
    Deferred,
    NotSent,
    Rejected,
    Throttled,
    in_general,
)

_FIXES = {
    "daily_quota_exceeded": "Replay this once the quota has renewed.",
    "monthly_quota_exceeded": "Replay this once the quota has renewed.",
    "invalid_idempotent_request": "An earlier form of this mail may have been sent.",
}
_FIX_ACCESS = "Check KEYTOLL_RESEND_API_KEY, and that Resend has verified the sender's domain."


class Resend:
    def __init__(self, url: str, api_key: str) -> None:
        if not re.fullmatch(r"[!-~]+", api_key):
            raise ConfigError("KEYTOLL_RESEND_API_KEY has a space or an odd character. Retype it.")
        if not re.match(r"https?://\w", url):
            raise ConfigError("KEYTOLL_RESEND_API_URL must begin with https:// and a host.")
        self._http = httpx.AsyncClient(
            base_url=url,
            # Resend's firewall refuses a request that has no User-Agent.
            headers={"Authorization": f"Bearer {api_key}", "User-Agent": "keytoll"},
            timeout=None,  # each call has one limit for the whole of it
        )

    async def send(self, email: Email, seconds: float) -> None:
        body: dict[str, object] = {
            "from": email.sender.mailbox,
            "to": [email.to],
            "subject": email.subject,
            "text": email.text,
            "html": email.html,
            "headers": {"Auto-Submitted": "auto-generated"},
        }
        if email.reply_to:
            body["reply_to"] = email.reply_to
        answer = await self._post(body, {"Idempotency-Key": email.id}, seconds)
        if not answer.is_success:
            raise _failure(answer)

    async def check(self, sender: Sender) -> str:
        # A sending-only key may call nothing else. Resend looks at the key before the body,
        # and a mail with no recipient cannot go anywhere.
        answer = await self._post({"from": sender.mailbox}, {}, CHECK_SECONDS)
        if answer.status_code != 422:
            raise _failure(answer)
        return "Resend accepts the API key."

    async def aclose(self) -> None:
        await self._http.aclose()

    async def _post(self, body: object, headers: dict[str, str], seconds: float) -> httpx.Response:
        try:
            async with asyncio.timeout(seconds):
                return await self._http.post("/emails", json=body, headers=headers)
        except TimeoutError:
            raise Deferred("Resend did not answer in time.") from None
        except httpx.RequestError as error:
            raise Deferred(f"Resend cannot be reached ({type(error).__name__}).") from None


def _failure(answer: httpx.Response) -> NotSent:
    status, name, message = answer.status_code, "", ""
    with suppress(ValueError, KeyError, TypeError):  # a proxy's error page is not Resend's JSON
        body = answer.json()
        name, message = str(body["name"])[:60], str(body["message"])
    cause = f"Resend answered {status}" + (f" {name}: {in_general(message)}" if name else ".")
    if name in _FIXES:
        return Rejected(f"{cause} {_FIXES[name]}")
    if status == 429:
        return Throttled(cause, retry_after(answer.headers.get("Retry-After", "")))
    if status >= 500 or status == 408 or name == "concurrent_idempotent_requests":
        return Deferred(cause)
    return Rejected(f"{cause} {_FIX_ACCESS}" if status in (401, 403) else cause)


def retry_after(header: str) -> float:
    """Seconds, from a number or a date. Resend's window is one second, so never fewer."""
    with suppress(ValueError):
        return max(1, float(header))
    with suppress(ValueError, TypeError):
        return max(1, (parsedate_to_datetime(header) - clock.now()).total_seconds())
    return 1
