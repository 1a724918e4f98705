"""Hiding what is sealed, digested or looks secret, in messages and in text of any shape."""

import json
import re

from keytoll_chassis.telemetry.logs import masked

MASK = "***"

_NAMES = (
    "sealed|digest|secret|token|passw|pepper|api.?key|authorization|cookie|credential"
    "|fingerprint|idempotency|signature"
)
_SECRET_NAME = re.compile(rf"{_NAMES}|^key$|^link$", re.IGNORECASE)
_SECRET_VALUE = re.compile(
    rf"""((?:(?:{_NAMES})[\w-]{{0,40}}|\bkey)\\?["']?\s{{0,9}}[:=]\s{{0,9}})"""
    r"(?!(?-i:(?!Basic|Bearer)[A-Z][A-Za-z]{0,11}) [a-z])"  # a sentence, as after an error's code
    r"""(?:\\?"[^"\n]*"?|'[^'\n]*'?|\[[^\]]*\]?|(?:(?:bearer|basic) )?[^\s,&;}]+)"""
    r"|(\bbearer )\S+",
    re.IGNORECASE,
)
_SEALED = re.compile(r"\bs1\.\w+\.[\w-]*|\b[0-9a-f]{8}\.[0-9a-f]{64}\b")
_LONG_WORD = re.compile(r"[A-Za-z0-9_+=-]{20,}@?")
# What an operator needs in order to look further: Keytoll's ids, Stripe's, and a trace's.
_KNOWN_ID = re.compile(
    r"(acct|aud|entry|key|msg|req|signup)_[0-9a-f]{24}|(cus|evt|in|price|prod|sub)_[A-Za-z0-9]+"
    r"|00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}"
)
_SHOWN_BYTES = 64 * 1024


def mask_text(text: str) -> str:
    text = _SEALED.sub(MASK, masked(text))
    text = _SECRET_VALUE.sub(lambda match: f"{match[1] or match[2]}{MASK}", text)
    return _LONG_WORD.sub(lambda match: MASK if _looks_random(match[0]) else match[0], text)


def _looks_random(word: str) -> bool:
    if word.endswith("@") or _KNOWN_ID.fullmatch(word.rpartition("=")[2]):
        return False
    # Names in code are whole words, in snake case or camel case.
    return not re.fullmatch(r"[a-z_=-]+|[A-Z_]+|(?:[A-Z][a-z]{2,}+)+", word)


def mask_body(body: bytes) -> object:
    """Parsed if it is JSON, and else as text."""
    try:
        return _mask(json.loads(body, parse_constant=str))
    except (ValueError, RecursionError):
        # Without its NULs, text in UTF-16 is masked like any other.
        text = mask_text(body[:_SHOWN_BYTES].replace(b"\0", b"").decode(errors="replace"))
        return text + ("…" if len(body) > _SHOWN_BYTES else "")


def _mask(value: object) -> object:
    if isinstance(value, dict):
        return {
            mask_text(name): MASK if inner and _SECRET_NAME.search(name) else _mask(inner)
            for name, inner in value.items()
        }
    if isinstance(value, list):
        return [_mask(inner) for inner in value]
    return mask_text(value) if isinstance(value, str) else value
