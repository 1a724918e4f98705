"""The two cookies. Both are sealed, so a client can neither read nor make one."""

from contextlib import suppress

from starlette.requests import Request
from starlette.responses import Response

from keytoll_chassis.config import Config
from keytoll_chassis.sealing import Sealer, SealError

SESSION = "keytoll_session"
SIGN_IN = "keytoll_sign_in"  # the address for which this browser asked for a link


class Cookies:
    def __init__(self, config: Config, sealer: Sealer) -> None:
        self._sealer = sealer
        self._secure = config.site.dashboard.startswith("https:")
        self._seconds = {
            SESSION: config.sign_in.session_seconds,
            SIGN_IN: config.sign_in.link_seconds,
        }

    def read(self, request: Request, name: str) -> str | None:
        with suppress(SealError, KeyError):
            return self._sealer.open(request.cookies[name], name)
        return None

    def set(self, response: Response, name: str, value: str) -> None:
        self._write(response, name, self._sealer.seal(value, name), round(self._seconds[name]))

    def clear(self, response: Response, name: str) -> None:
        self._write(response, name, "", 0)

    def _write(self, response: Response, name: str, value: str, seconds: int) -> None:
        # Lax, not Strict: links in mail and the return from Stripe must arrive signed in.
        response.set_cookie(
            name, value, max_age=seconds, secure=self._secure, httponly=True, samesite="lax"
        )
