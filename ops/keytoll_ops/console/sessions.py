"""Who may use the console: whoever has the operator token, or a session that it began."""

import hmac
import secrets
import time
from dataclasses import dataclass
from urllib.parse import urlsplit

from aiohttp import web

from keytoll_chassis.config.settings import MIN_SECRET_LENGTH, Settings
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.sealing import token_digest

COOKIE = "keytoll_console"
SESSION_SECONDS = 12 * 3600
_MAX_SESSIONS = 1000


@dataclass(frozen=True)
class Operator:
    name: str
    csrf_token: str | None  # None for a script, which sends the token itself each time
    expires_at: float = 0


class Sessions:
    """Sessions are in memory, so the console works while MongoDB is down."""

    def __init__(self, settings: Settings) -> None:
        token = settings.require("operator_token")
        if len(token) < MIN_SECRET_LENGTH:
            raise ConfigError(
                f"KEYTOLL_OPERATOR_TOKEN needs at least {MIN_SECRET_LENGTH} characters. "
                "Use the output of `openssl rand -hex 32`."
            )
        self._token = token
        self._sessions: dict[str, Operator] = {}

    def sign_in(self, token: str, name: str) -> str | None:
        """The new session's cookie, if the token is right."""
        if not secrets_match(token.strip(), self._token):
            return None
        if len(self._sessions) >= _MAX_SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        cookie, expires_at = secrets.token_urlsafe(32), time.time() + SESSION_SECONDS
        self._sessions[token_digest(cookie)] = Operator(name, secrets.token_urlsafe(32), expires_at)
        return cookie

    def sign_out(self, request: web.Request) -> None:
        self._sessions.pop(token_digest(request.cookies.get(COOKIE, "")), None)

    def operator(self, request: web.Request) -> Operator | None:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer" and secrets_match(token.strip(), self._token):
            return Operator(f"a script (console, {request.remote})", None)
        operator = self._sessions.get(token_digest(request.cookies.get(COOKIE, "")))
        if operator is None or operator.expires_at <= time.time():
            return None
        return operator


def secrets_match(given: str, secret: str) -> bool:
    return hmac.compare_digest(token_digest(given), token_digest(secret))


def is_cross_origin(request: web.Request) -> bool:
    """SameSite is not enough: another port of this host is the same site."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("Origin")
    try:
        return origin is not None and urlsplit(origin).netloc != request.host
    except ValueError:
        return True
