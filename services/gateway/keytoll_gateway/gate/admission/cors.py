"""CORS. The policy is the seller's; the gate only keeps out of its way."""

from collections.abc import Container

_GATES_HEADERS = (
    b"RateLimit, RateLimit-Policy, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, "
    b"X-Request-Id, X-Keytoll-Cost"
)
# For an answer that the seller lets another origin read. A browser joins it to the seller's list.
EXPOSED_LINE = b"access-control-expose-headers: %b\r\n" % _GATES_HEADERS
READABLE = [
    # Any page may read a refusal: it depends on the key that was sent, never on a cookie.
    (b"access-control-allow-origin", b"*"),
    (
        b"access-control-expose-headers",
        _GATES_HEADERS + b", Retry-After, WWW-Authenticate, X-Should-Retry",
    ),
]


def is_preflight(method: bytes, names: Container[bytes]) -> bool:
    return method == b"OPTIONS" and b"origin" in names and b"access-control-request-method" in names
