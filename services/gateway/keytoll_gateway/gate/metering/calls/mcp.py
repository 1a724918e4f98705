"""A message to an MCP server. A tool's price is known beforehand, and an error gives it back."""

from collections.abc import Callable

from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.metering import refusals
from keytoll_gateway.gate.metering.answers.reader import AnswerReader
from keytoll_gateway.gate.metering.calls.judged import JudgedCall
from keytoll_gateway.gate.metering.charge import Charge
from keytoll_gateway.gate.metering.mcp import RESULT_KEYS, McpRequest, McpRoute, ToolOutcome
from keytoll_gateway.gate.proxy.answer import Answer


class McpCall(JudgedCall[McpRoute]):
    _request = McpRequest()
    _outcome: ToolOutcome | None = None

    def judge(self, body: bytes) -> None:
        request = self._request = self.pricing.judge(self.method, self.request.headers, body)
        self.route = self.route._replace(cost=request.cost, label=request.tool or self.route.label)

    def read_head(self, answer: Answer) -> None:
        if self._request.cost and 200 <= answer.status < 300:
            self._outcome = ToolOutcome(self._request)
            self.reader = AnswerReader(answer.headers, RESULT_KEYS, self._outcome.read)
        else:
            self.charge = Charge(0)

    def needs_the_rest(self) -> bool:
        """To close the stream is how a client cancels a call, so the server must see that."""
        return False

    def final_charge(self) -> Charge:
        self.finish_reading()
        if self._outcome and self._outcome.is_given_back:
            return Charge(0)
        return Charge(self._request.cost)

    def settle(self, charge: Charge, then: Callable[[], None]) -> None:
        assert self.admitted
        if charge.units < self._request.cost:
            self.admitted.refund(then)
        else:
            self.admitted.keep(then)

    def render(self, problem: Problem) -> refusals.Answer:
        site = self.meters.config.site
        return refusals.in_format("mcp", super().render(problem), site, self._request)
