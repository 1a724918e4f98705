"""W3C trace context across the bus. Spans cost nothing until an SDK is set up."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from opentelemetry import propagate, trace

from keytoll_chassis import context

_ENDPOINTS = ("OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")
_TIMEOUTS = ("OTEL_EXPORTER_OTLP_TIMEOUT", "OTEL_EXPORTER_OTLP_TRACES_TIMEOUT")
_EXPORT_SECONDS = 3  # a collector that is down delays a service's stop by this much

_tracer = trace.get_tracer("keytoll")


@contextmanager
def exporting(service: str) -> Iterator[None]:
    """Sends spans over OTLP/HTTP if the standard variables name a collector."""
    if not any(map(os.environ.get, _ENDPOINTS)):
        yield
        return
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    global _tracer
    name = os.environ.get("OTEL_SERVICE_NAME") or f"keytoll-{service}"
    timeout = None if any(map(os.environ.get, _TIMEOUTS)) else _EXPORT_SECONDS
    provider = TracerProvider(resource=Resource.create({"service.name": name}))
    provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(timeout=timeout)))
    # Not the global provider, on which libraries would record URLs and queries that hold tokens.
    silent, _tracer = _tracer, provider.get_tracer("keytoll")
    try:
        yield
    finally:
        _tracer = silent
        provider.shutdown()


def traceparent(correlation_id: str) -> str:
    """The running span's, or else an unsampled one that a request's messages share."""
    carrier: dict[str, str] = {}
    propagate.inject(carrier)
    return carrier.get("traceparent") or unsampled(correlation_id)


def unsampled(correlation_id: str) -> str:
    """A parent under which nothing is recorded."""
    trace_id = hashlib.sha256(correlation_id.encode()).hexdigest()[:32]
    return f"00-{trace_id}-{secrets.token_hex(8)}-00"


@contextmanager
def span(name: str, parent: str | None, kind: trace.SpanKind) -> Iterator[trace.Span]:
    """An exception's text is never recorded, as it may quote a secret."""
    with _tracer.start_as_current_span(
        name,
        propagate.extract({"traceparent": parent} if parent else {}),
        kind,
        attributes={"keytoll.request_id": context.request_id.get() or ""},
        record_exception=False,
        set_status_on_exception=False,
    ) as current:
        yield current


def set_outcome(current: trace.Span, outcome: str, failed: bool) -> None:
    current.set_attribute("keytoll.outcome", outcome)
    if failed:
        current.set_status(trace.StatusCode.ERROR)
