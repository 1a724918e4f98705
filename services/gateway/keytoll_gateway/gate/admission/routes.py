"""Which route rule a request falls under, whichever way the seller's API reads its path."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote, unquote_to_bytes

from keytoll_catalog.routes import RouteRule
from keytoll_chassis.errors import ConfigError
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem


class Route(NamedTuple):
    cost: int = 1
    scope: str = ""
    public: bool = False
    max_cost: int | None = None  # what admission holds, where the answer decides the cost
    label: str = ""  # the route, model or tool that its usage is listed under
    upstream: str = ""  # a name in `upstreams`, or empty for the default
    metered_rule: int | None = None  # its rule's index, if that has a max_cost or a format
    exists: bool = True


_UNUSUAL = re.compile(rb"[%\\;#]|/[/.]")
_ONLY_SENT_ESCAPED = re.compile(rb"%(?:20|[89a-fA-F][0-9a-fA-F])")
_MOST_BYTES_READ = 128 * 1024
_MAX_REMEMBERED_PATH_BYTES = 200


class Routes:
    def __init__(self, rules: Sequence[RouteRule]) -> None:
        self._routes: list[Route] = []
        patterns = []
        for index, rule in enumerate(rules):
            route = Route(
                rule.cost,
                rule.scope or "",
                rule.public,
                max_cost=rule.max_cost,
                label=rule.match,
                upstream=rule.upstream or "",
                metered_rule=index if rule.is_metered else None,
            )
            if rule.format == "mcp":
                for method in ("GET", "DELETE"):
                    patterns.append(_pattern(RouteRule(match=f"{method} {rule.path}", cost=0)))
                    self._routes.append(route._replace(cost=0))
            patterns.append(_pattern(rule))
            self._routes.append(route)
        self._match = re.compile(b"|".join(patterns), re.DOTALL).fullmatch
        # A model's server has more ways to run it than the seller has priced.
        sells_tokens = any(rule.is_llm and not rule.upstream for rule in rules)
        self._unmatched = Route(exists=not sells_tokens)
        self._remembered = lru_cache(maxsize=4096)(self._find)

    def find(self, method: bytes, path: bytes) -> Route:
        """Raises a 400 if servers differ on which rule the path is under."""
        if len(path) <= _MAX_REMEMBERED_PATH_BYTES:
            return self._remembered(method, path)
        return self._find(method, path)

    def _find(self, method: bytes, path: bytes) -> Route:
        if not self._routes:
            return self._unmatched
        if not _UNUSUAL.search(path):
            return self._first(method, path)
        routes = {self._first(method, reading) for reading in readings(path)}
        if len({route._replace(label="") for route in routes}) > 1:
            raise ambiguous()
        return max(routes, key=lambda route: route.label)

    def _first(self, method: bytes, path: bytes) -> Route:
        found = self._match(b"%b %b" % (method, path))
        return self._routes[found.lastindex - 1] if found and found.lastindex else self._unmatched


def may_climb(path: bytes) -> bool:
    """Whether some server would take this path out of the base path that it is put under."""
    return bool(_UNUSUAL.search(path)) and any(b"/../" in each + b"/" for each in readings(path))


def require_reachable(rules: Sequence[RouteRule], is_own: Callable[[str], bool]) -> None:
    """Raises ConfigError for a rule that can never match, whose price would never be charged."""
    earlier: list[re.Pattern[bytes]] = []
    for number, rule in enumerate(rules, 1):
        name = f'routes[{number}] ("{rule.match}")'
        # Only a `*` matches this byte, so what covers the sample covers all that the rule matches.
        path = re.sub(r"\*$", "\x01/\x01", rule.path).replace("*", "\x01")
        if is_own(unquote(path)):
            raise ConfigError(f"{name} can never match: that path is Keytoll's own. Remove it.")
        if "?" in path:
            raise ConfigError(f"{name} can never match: a rule sees no query. Remove the `?` part.")
        sample = b"%b %b" % (rule.method.encode(), unquote_to_bytes(path))
        for other, pattern in enumerate(earlier, 1):
            if pattern.fullmatch(sample):
                raise ConfigError(
                    f'{name} can never match, as routes[{other}] ("{rules[other - 1].match}") '
                    "comes first and covers it. Move it up, or remove it."
                )
        earlier.append(re.compile(_pattern(rule), re.DOTALL))


def ambiguous() -> Problem:
    return Problem(
        ErrorCode.BAD_REQUEST, "This path can be read in more than one way. Send it plainly."
    )


def _pattern(rule: RouteRule) -> bytes:
    method = {"*": b"[^ ]+", "GET": b"(?:GET|HEAD)"}.get(rule.method, rule.method.encode())
    literal = unquote_to_bytes(rule.path.removesuffix("*"))
    path = b"[^/]*".join(map(re.escape, literal.split(b"*")))
    rest = b".*" if rule.path.endswith("*") else b""
    if rule.public or (rule.cost == 0 and not rule.is_metered):
        return b"(%b %b%b)" % (method, path, rest)
    # Many servers ignore case and a last slash, which must not be a way around a price or a scope.
    return b"(%b (?i:%b))" % (method, path + rest if rest else path.removesuffix(b"/") + b"/?")


def _without_dots(path: bytes) -> bytes:
    kept: list[bytes] = []
    segments = path.split(b"/")[1:]
    for segment in segments:
        if segment == b"..":
            del kept[-1:]
        elif segment != b".":
            kept.append(segment)
    if segments[-1] in (b".", b".."):
        kept.append(b"")
    return b"/" + b"/".join(kept)


def _replacing(pattern: bytes, replacement: bytes) -> Callable[[bytes], bytes]:
    compiled = re.compile(pattern, re.DOTALL | re.IGNORECASE)
    return lambda path: compiled.sub(replacement, path)


# What some server does to a path before it routes. Each may or may not happen.
_STEPS: list[Callable[[bytes], bytes]] = [
    _replacing(rb"%2e", b"."),
    _without_dots,
    unquote_to_bytes,
    unquote_to_bytes,
    _replacing(rb"[?#\0].*", b""),
    _replacing(rb"\\", b"/"),
    _replacing(rb";[^/]*", b""),
    _replacing(rb"//+", b"/"),
    _without_dots,
]


def readings(path: bytes) -> set[bytes]:
    """Every path that a server might take this one for. It must start with a slash."""
    found = {_ONLY_SENT_ESCAPED.sub(lambda escape: unquote_to_bytes(escape[0]), path)}
    for step in _STEPS:
        found |= set(map(step, found))
        if len(found) * len(path) > _MOST_BYTES_READ:
            raise ambiguous()
    return found
