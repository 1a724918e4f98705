"""A call whose cost the seller's API states, in a header or a trailer."""

import structlog

from keytoll_catalog.routes import RouteRule
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.metering.calls.base import MeteredCall
from keytoll_gateway.gate.metering.charge import Charge
from keytoll_gateway.gate.metering.stated_cost import read_stated_cost
from keytoll_gateway.gate.proxy.answer import Answer

log = structlog.get_logger()

_CLIENTS_FAULTS = (ErrorCode.REQUEST_TIMEOUT, ErrorCode.BAD_REQUEST)
_WARNINGS = {
    "nonsense": "X-Keytoll-Cost is not one whole number: the route's cost is charged",
    "above_max_cost": "X-Keytoll-Cost is above max_cost: max_cost is charged",
}


class StatedCostCall(MeteredCall[RouteRule]):
    _client_was_slow = False

    def start(self) -> None:
        # Some servers send a trailer only if asked, and that must not be the client's choice.
        self.request.headers.append((b"te", b"trailers"))
        self.request.fields[b"te"] = b"trailers"
        self.admit()

    def read_head(self, answer: Answer) -> None:
        self.charge = self._stated_in(answer.headers)
        may_have_trailers = b"transfer-encoding" in answer.fields
        if self.charge is None and not may_have_trailers:
            self.charge = Charge(self.route.cost)

    def final_charge(self) -> Charge:
        assert self.admitted
        if self.answer and self.answer.complete:
            return self._stated_in(self.answer.trailers) or Charge(self.route.cost)
        # By leaving or stalling, a client can keep the API from stating the cost.
        is_clients_fault = self.problem is not None and self.problem.code in _CLIENTS_FAULTS
        if is_clients_fault or self.client_left or self._client_was_slow:
            return Charge(self.admitted.budget, estimated=True)
        return Charge(self.route.cost)

    def pause_answer(self) -> None:
        self._client_was_slow = True
        super().pause_answer()

    def _stated_in(self, headers: RawHeaders) -> Charge | None:
        stated = read_stated_cost(headers, self.route.cost, self.route.max_cost or 0)
        if stated is None:
            return None
        if stated.mistake:
            log.warning(
                _WARNINGS[stated.mistake], route=self.pricing.match, request_id=self.request_id
            )
        return Charge(stated.units)
