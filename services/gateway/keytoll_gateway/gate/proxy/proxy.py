"""The reverse proxy: which upstream a request is for, and what kind of call it becomes."""

import os

from keytoll_chassis.config import Config, sections
from keytoll_chassis.errors import ConfigError
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import Problem, RawHeaders
from keytoll_gateway.gate.admission import routes
from keytoll_gateway.gate.http.call import Call, CallContext, Refusal
from keytoll_gateway.gate.http.connection import ClientConnection
from keytoll_gateway.gate.http.request import Request
from keytoll_gateway.gate.metering.meters import Meters
from keytoll_gateway.gate.proxy.call import ProxiedCall
from keytoll_gateway.gate.proxy.locations import Locations
from keytoll_gateway.gate.proxy.request_headers import RequestHeaders
from keytoll_gateway.gate.proxy.shares import Shares
from keytoll_gateway.gate.proxy.upstream import Upstream

# The rest of a worker's connections are for requests that are still to be read or judged.
_SHARE_FOR_CALLS = 0.95
_USUAL_METHODS = b"GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"


class Proxy:
    def __init__(
        self, config: Config, secret: str | None, context: CallContext, max_connections: int
    ) -> None:
        self._context = context
        self._meters = Meters(config, context)
        shares = Shares(int(max_connections * _SHARE_FOR_CALLS))
        self.upstreams: dict[str, Upstream] = {}  # the default one's name is empty
        for name, settings in config.all_upstreams.items():
            added = _added_headers(name, settings, secret)
            headers = RequestHeaders(config, settings, added, context.clients)
            locations = Locations(settings.url, config.site.public_url)
            self.upstreams[name] = Upstream(settings, headers, locations, shares)

    def handler(self, connection: ClientConnection, request: Request) -> Call:
        context = self._context
        try:
            route = context.routes.find(request.method, request.path)
            upstream = self.upstreams.get(route.upstream)
            if upstream is None:
                raise Problem(ErrorCode.NOT_FOUND)
            if upstream.has_base_path and routes.may_climb(request.path):
                raise routes.ambiguous()
            if request.method == b"TRACE" and upstream.headers.adds_secrets:
                # Its answer is the request as the upstream got it.
                raise Problem(ErrorCode.METHOD_NOT_ALLOWED, headers=[(b"allow", _USUAL_METHODS)])
        except Problem as problem:
            return Refusal(context, connection, request, problem)
        if route.metered_rule is not None:
            return self._meters.call(connection, request, route, upstream)
        return ProxiedCall(context, connection, request, route, upstream)


def _added_headers(name: str, settings: sections.Upstream, secret: str | None) -> RawHeaders:
    """Raises ConfigError."""
    headers = []
    if secret:
        headers.append((b"x-keytoll-secret", _header_value("KEYTOLL_UPSTREAM_SECRET", secret)))
    for header, variable in settings.headers_from_env.items():
        value = os.environ.get(variable, "").strip()
        if not value:
            table = f"upstreams.{name}" if name else "upstream"
            raise ConfigError(
                f"{variable} is not set. {table}.headers_from_env sends it as {header}."
            )
        headers.append((header.encode(), _header_value(variable, value)))
    return headers


def _header_value(variable: str, value: str) -> bytes:
    if not value.isprintable():
        raise ConfigError(f"{variable} goes in a header: write it on one line.")
    return value.encode()
