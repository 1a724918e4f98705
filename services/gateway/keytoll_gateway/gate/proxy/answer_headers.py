"""Which of an answer's headers reach the client, and what the gate adds to them."""

from typing import TYPE_CHECKING

from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.admission import cors
from keytoll_gateway.gate.http.header_bytes import (
    HOP_BY_HOP,
    HeaderBytes,
    as_lines,
    as_pairs,
    date_line,
    list_items,
)
from keytoll_gateway.gate.http.lines import Remembered, is_usual_header
from keytoll_gateway.gate.proxy.answer import Answer
from keytoll_gateway.gate.proxy.request_headers import UPGRADE

if TYPE_CHECKING:
    from keytoll_gateway.gate.proxy.call import ProxiedCall

_X_RATELIMIT = frozenset((b"x-ratelimit-limit", b"x-ratelimit-remaining", b"x-ratelimit-reset"))
_LOCATIONS = frozenset((b"location", b"content-location"))
_NEED_A_LOOK = _X_RATELIMIT | _LOCATIONS | {b"x-request-id"}


def _relayed_line(header: tuple[bytes, bytes]) -> HeaderBytes:
    return b"" if header[0] in HOP_BY_HOP else b"%b: %b\r\n" % header


_relayed = Remembered(_relayed_line, is_usual_header).__getitem__


def for_client(call: "ProxiedCall", answer: Answer, own: HeaderBytes) -> HeaderBytes:
    """The seller's headers, then those of the gate's `own` that would not contradict them."""
    fields, headers = answer.fields, answer.headers
    if fields.get(b"connection", b"keep-alive") != b"keep-alive" or len(fields) != len(headers):
        named = list_items(headers, b"connection") - {b"content-length"}
        headers = [header for header in headers if header[0] not in named]
    if answer.status == 101:
        own += UPGRADE
    if not _NEED_A_LOOK.isdisjoint(fields):
        own = _without_those_given(own, fields)
        headers = [_located(call, name, value) for name, value in headers]
    if b"access-control-allow-origin" in fields:
        own += cors.EXPOSED_LINE
    if b"date" not in fields:
        own += date_line()
    return b"".join([*map(_relayed, headers), own])


def trailers_for_client(trailers: RawHeaders) -> RawHeaders:
    return [trailer for trailer in trailers if trailer[0] not in HOP_BY_HOP]


def _without_those_given(own: HeaderBytes, fields: dict[bytes, bytes]) -> HeaderBytes:
    given = fields.keys() & {b"x-request-id"}
    if not _X_RATELIMIT.isdisjoint(fields):
        given |= _X_RATELIMIT
    return as_lines(header for header in as_pairs(own) if header[0] not in given)


def _located(call: "ProxiedCall", name: bytes, value: bytes) -> tuple[bytes, bytes]:
    if name in _LOCATIONS:
        upstream = call.upstream
        value = upstream.locations.rewrite(value, *upstream.headers.client_origin(call))
    return name, value
