"""Which kind of call a request on a metered route becomes."""

from keytoll_chassis.config import Config
from keytoll_gateway.gate.admission.routes import Route
from keytoll_gateway.gate.http.call import CallContext
from keytoll_gateway.gate.http.connection import ClientConnection
from keytoll_gateway.gate.http.request import Request
from keytoll_gateway.gate.metering.calls.base import MeterContext
from keytoll_gateway.gate.metering.calls.judged import BYTES_PER_SHARE
from keytoll_gateway.gate.metering.calls.llm import LlmCall
from keytoll_gateway.gate.metering.calls.mcp import McpCall
from keytoll_gateway.gate.metering.calls.stated import StatedCostCall
from keytoll_gateway.gate.metering.llm.prices import PriceList
from keytoll_gateway.gate.metering.llm.request import LlmRoute
from keytoll_gateway.gate.metering.mcp import McpRoute
from keytoll_gateway.gate.proxy.call import ProxiedCall
from keytoll_gateway.gate.proxy.shares import Shares
from keytoll_gateway.gate.proxy.upstream import Upstream

_MAX_LARGE_BODIES = 32  # in a worker at once, if each is as large as it may be


class Meters:
    def __init__(self, config: Config, context: CallContext) -> None:
        self._rules = config.routes
        shares_per_body = config.gate.metered_body_bytes // BYTES_PER_SHARE
        bodies = Shares(_MAX_LARGE_BODIES * shares_per_body)
        self._context = MeterContext(context, config, Shares(config.gate.read_on_calls), bodies)
        self._llm_routes: dict[int, LlmRoute] = {}
        self._mcp_routes: dict[int, McpRoute] = {}
        prices = PriceList(config.models)
        for index, rule in enumerate(config.routes):
            upstream = config.all_upstreams.get(rule.upstream or "")
            if rule.is_llm and upstream:
                self._llm_routes[index] = LlmRoute(rule, prices, upstream.url)
            elif rule.format == "mcp":
                self._mcp_routes[index] = McpRoute(rule)

    def call(
        self, connection: ClientConnection, request: Request, route: Route, upstream: Upstream
    ) -> ProxiedCall:
        index = route.metered_rule
        assert index is not None
        parts = (self._context, connection, request, route, upstream)
        if index in self._llm_routes:
            return LlmCall(self._llm_routes[index], *parts)
        if index in self._mcp_routes:
            return McpCall(self._mcp_routes[index], *parts)
        return StatedCostCall(self._rules[index], *parts)
