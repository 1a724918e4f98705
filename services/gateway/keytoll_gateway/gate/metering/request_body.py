"""Reading a JSON request so that the gate and the seller's server cannot disagree about it."""

import json
import re
from collections.abc import Collection
from typing import Any

from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, RawHeaders

JsonObject = dict[str, Any]

# Parsing blocks every other call of the worker, and takes memory for each value.
MAX_VALUES = 400_000
MAX_OBJECTS = 50_000
_CHARSET = re.compile(rb"""charset\*?\s*=\s*["']?([^"';,\s]*)""")


def unmeterable(reason: str, field: str | None = None) -> Problem:
    return Problem(ErrorCode.BAD_REQUEST, reason, field)


def check_headers(headers: RawHeaders) -> None:
    """Refuses a header that would make a server read other bytes than the gate does."""
    for name, value in headers:
        if name == b"content-encoding" and value.strip().lower() not in (b"", b"identity"):
            raise unmeterable("A compressed body cannot be metered. Send it uncompressed.")
        if name == b"content-type" and set(_CHARSET.findall(value.lower())) - {b"utf-8", b"utf8"}:
            raise unmeterable("Send the body in UTF-8, and name no other charset.")
        if name == b"upgrade" and b"websocket" in value.lower():
            raise unmeterable("A WebSocket cannot be metered. Send each call as a POST.")


def parse(body: bytes) -> JsonObject:
    if len(body) > MAX_VALUES and body.count(b",") + body.count(b"[") > MAX_VALUES:
        raise unmeterable(f"The body has more than {MAX_VALUES:,} commas and brackets.")
    objects = 0

    def distinct(pairs: list[tuple[str, Any]]) -> JsonObject:
        nonlocal objects
        objects += 1
        if objects > MAX_OBJECTS:
            raise unmeterable(f"The body has more than {MAX_OBJECTS:,} objects.")
        members = dict(pairs)
        if len(members) < len(pairs):
            raise unmeterable("The body has the same key twice in one object. Send each once.")
        return members

    try:
        value = json.loads(body.decode(), object_pairs_hook=distinct, parse_constant=_not_json)
    except RecursionError:
        raise unmeterable("The body is nested too deeply.") from None
    except ValueError:
        raise unmeterable("The body is not valid JSON in UTF-8.") from None
    if not isinstance(value, dict):
        raise unmeterable("The body must be one JSON object. A batch cannot be metered.")
    return value


def _not_json(constant: str) -> None:
    raise ValueError(constant)


def loosely(name: str) -> str:
    """As the most lenient servers compare it: Go ignores letter case, and C stops at a NUL."""
    return name.partition("\0")[0].strip().casefold()


def check_spelling(members: JsonObject, names: Collection[str]) -> None:
    """Refuses a key that some servers take for one of `names`, and others ignore."""
    for key in members:
        if key not in names and loosely(key) in names:
            name = loosely(key)
            raise unmeterable(f'Spell the key "{name}" in just that way.', name)


def serialize(members: JsonObject) -> bytes:
    text = json.dumps(members, ensure_ascii=False, separators=(",", ":"))
    # Half a surrogate pair has no UTF-8, and goes back to the escape that it came as.
    return text.encode(errors="backslashreplace")
