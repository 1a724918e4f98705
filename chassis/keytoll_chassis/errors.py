"""The ways in which work can stop, each with its own consequence."""

from keytoll_contracts.base import Refusal
from keytoll_contracts.errors import ErrorCode


class ConfigError(Exception):
    """A mistake in keytoll.toml or the environment. Its text names the setting and the fix."""


class Refused(Exception):
    """A "no" for the sender of a request, under a public error code."""

    def __init__(
        self,
        code: ErrorCode,
        message: str | None = None,
        field: str | None = None,
        sealed_url: str | None = None,
    ) -> None:
        super().__init__(message or code.value)
        self.refusal = Refusal(code=code.value, message=message, field=field, sealed_url=sealed_url)
        self.code = code


class Unavailable(Refused):
    """Something that the work needs is down or late. The cause is logged, never shown."""

    def __init__(self, cause: str) -> None:
        super().__init__(ErrorCode.SERVICE_UNAVAILABLE)
        self.args = (cause,)


class Unprocessable(Exception):
    """No retry can help, so the message goes to the dead-letter queue at once."""
