"""The `error` codes of the HTTP API, which refusals on the bus use too."""

from enum import StrEnum, auto


class ErrorCode(StrEnum):
    """On the wire each is its name in lower case."""

    BAD_REQUEST = auto()
    INVALID_SIGNATURE = auto()
    AUTHENTICATION_REQUIRED = auto()
    TIER_LIMIT_EXCEEDED = auto()
    SUBSCRIPTION_INACTIVE = auto()
    SPEND_CAP_REACHED = auto()
    INSUFFICIENT_CREDITS = auto()
    KEY_BUDGET_REACHED = auto()
    CARD_DECLINED = auto()
    FORBIDDEN = auto()
    NOT_FOUND = auto()
    METHOD_NOT_ALLOWED = auto()
    REQUEST_TIMEOUT = auto()
    SIGNUP_REFUSED = auto()
    REQUEST_IN_PROGRESS = auto()
    TOO_MANY_KEYS = auto()
    GONE = auto()
    PAYLOAD_TOO_LARGE = auto()
    VALIDATION_ERROR = auto()
    IDEMPOTENCY_KEY_REUSED = auto()
    RATE_LIMITED = auto()
    QUOTA_EXCEEDED = auto()
    INTERNAL_ERROR = auto()
    UPSTREAM_UNAVAILABLE = auto()
    EMAIL_DELIVERY_FAILED = auto()
    SERVICE_UNAVAILABLE = auto()
    UPSTREAM_TIMEOUT = auto()

    @classmethod
    def read(cls, code: str) -> "ErrorCode":
        """A newer service may send a code that this release does not have."""
        try:
            return cls(code)
        except ValueError:
            return cls.INTERNAL_ERROR

    @property
    def is_final(self) -> bool:
        """False if a retry of the same request may get another answer."""
        return self not in (
            ErrorCode.AUTHENTICATION_REQUIRED,
            ErrorCode.RATE_LIMITED,
            ErrorCode.REQUEST_IN_PROGRESS,
            ErrorCode.SERVICE_UNAVAILABLE,
            ErrorCode.INTERNAL_ERROR,
        )
