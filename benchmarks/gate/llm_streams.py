"""What the gate adds to a model's stream: time before its first event, and memory."""

import json
import time
from collections.abc import Iterator
from http.client import HTTPConnection, HTTPResponse
from statistics import median, quantiles

from benchmarks.gate.contenders import Contender
from benchmarks.gate.customers import key
from benchmarks.gate.load import megabytes

_CALLS = 1000
_LENGTHS = (1000, 30_000, 300_000)
_BODY = json.dumps({"model": "smol", "stream": True, "messages": [{"content": "Hello"}]}).encode()


def report(gateway: Contender, upstream: Contender) -> Iterator[str]:
    through, direct = (HTTPConnection("127.0.0.1", each.port) for each in (gateway, upstream))
    added = [_first_event_ms(through) - _first_event_ms(direct) for _ in range(_CALLS)]
    yield (
        f"The gate added {median(added):.2f} ms to a stream's first event at the median of "
        f"{_CALLS:,} calls, and {quantiles(added, n=10)[-1]:.2f} ms at the 90th percentile."
    )
    for events in _LENGTHS:
        answer, size, peak = _start(through, events), 0, 0.0
        while data := answer.read(1_000_000):
            size += len(data)
            peak = max(peak, megabytes(gateway))
        yield f"In a stream of {events:,} events ({size / 1e6:.1f} MB) it held {peak:.1f} MB."


def _start(connection: HTTPConnection, events: int) -> HTTPResponse:
    path = f"/v1/stream/chat/completions?events={events}"
    connection.request("POST", path, _BODY, {"X-API-Key": key(0)})
    answer = connection.getresponse()
    if answer.status != 200:
        raise SystemExit(f"A stream got {answer.status}: {answer.read()!r}")
    return answer


def _first_event_ms(connection: HTTPConnection) -> float:
    started = time.perf_counter()
    answer = _start(connection, events=1)
    first = answer.readline()
    seconds = time.perf_counter() - started
    if b"Hello" not in first or not answer.read().endswith(b"[DONE]\n\n"):
        raise SystemExit("A stream was not whole, so the run is void.")
    return seconds * 1000
