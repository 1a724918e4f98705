"""Asking Cloudflare Turnstile whether a person filled in the signup form."""

import uuid
from urllib.parse import urlsplit

import httpx

from keytoll_chassis.config.sections import Site
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import Unavailable

ACTION = "signup"
_NOT_THE_CALLERS_FAULT = {"missing-input-secret", "invalid-input-secret", "internal-error"}


class Turnstile:
    def __init__(self, http: httpx.AsyncClient, settings: Settings, site: Site) -> None:
        self._http = http
        self._secret = settings.turnstile_secret_key
        self._url = f"{settings.turnstile_url.rstrip('/')}/turnstile/v0/siteverify"
        self._hosts = {urlsplit(url).hostname for url in (site.public_url, site.dashboard)}

    async def passes(self, token: str, signup: str) -> bool:
        """A token is good once, and again for a retry of the same `signup`."""
        if not self._secret:
            raise Unavailable("KEYTOLL_TURNSTILE_SECRET_KEY is not set.")
        key = uuid.uuid5(uuid.NAMESPACE_URL, f"{signup} {token}")
        body = {"secret": self._secret, "response": token, "idempotency_key": str(key)}
        try:
            answer = await self._http.post(self._url, json=body)
            verdict = answer.json()
        except (httpx.HTTPError, ValueError) as error:
            raise Unavailable(f"Turnstile gave no verdict: {type(error).__name__}") from error
        if answer.is_server_error or not isinstance(verdict, dict) or "success" not in verdict:
            raise Unavailable(f"Turnstile gave no verdict: {answer.status_code}")
        faults = _NOT_THE_CALLERS_FAULT.intersection(verdict.get("error-codes") or ())
        if faults:
            raise Unavailable(f"Turnstile: {', '.join(sorted(faults))}")
        return (
            verdict["success"] is True
            and verdict.get("hostname") in self._hosts
            and verdict.get("action") == ACTION
        )
