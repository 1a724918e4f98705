"""CORS. The policy is the seller's; the gate only keeps out of its way."""

from collections.abc import Container

READABLE = [
    # Any page may read a refusal: it depends on the key that was sent, never on a cookie.
    (b"access-control-allow-origin", b"*"),
    (
        b"access-control-expose-headers",
        b"RateLimit, RateLimit-Policy, Retry-After, WWW-Authenticate, X-RateLimit-Limit, "
        b"X-RateLimit-Remaining, X-RateLimit-Reset, X-Request-Id",
    ),
]


def is_preflight(method: bytes, names: Container[bytes]) -> bool:
    return method == b"OPTIONS" and b"origin" in names and b"access-control-request-method" in names
