"""A call to a language model, charged by the usage in its answer."""

import structlog

from keytoll_gateway.errors.problems import Problem
from keytoll_gateway.gate.metering import refusals
from keytoll_gateway.gate.metering.answers.reader import AnswerReader
from keytoll_gateway.gate.metering.calls.judged import JudgedCall
from keytoll_gateway.gate.metering.charge import Charge
from keytoll_gateway.gate.metering.llm.request import LlmRequest, LlmRoute
from keytoll_gateway.gate.metering.llm.usage import USAGE_KEYS, UsageTally
from keytoll_gateway.gate.proxy.answer import Answer

log = structlog.get_logger()


class LlmCall(JudgedCall[LlmRoute]):
    _request: LlmRequest
    _tally: UsageTally | None = None

    def judge(self, body: bytes) -> None:
        request = self._request = self.pricing.judge(self.method, self.path, self.query, body)
        self.route = self.route._replace(
            cost=request.needed,
            max_cost=max(request.hold, 1),  # with none, it could not be settled
            label=request.prices.name,
        )

    def proceed(self) -> None:
        if self.admitted:
            self.body = self._request.fit(self.admitted.budget)
        super().proceed()

    def read_head(self, answer: Answer) -> None:
        if not 200 <= answer.status < 300:
            self.charge = Charge(0)
            return
        self._tally = UsageTally(self._request)
        may_filter = self._request.usage_is_forced
        self.reader = AnswerReader(answer.headers, USAGE_KEYS, self._tally.read, may_filter)
        if self.reader.filters:
            answer.headers = [each for each in answer.headers if each[0] != b"content-length"]

    def final_charge(self) -> Charge:
        assert self.admitted
        self.finish_reading()
        charge = Charge(self.admitted.budget, estimated=True)  # given up before any answer
        if self._tally:
            charge = self._tally.charge()
        if charge.estimated:
            log.warning(
                "an LLM call is charged an estimate, as its usage did not come in full",
                model=self.route.label,
                units=charge.units,
                client_left=self.client_left,
                request_id=self.request_id,
            )
        return charge

    def render(self, problem: Problem) -> refusals.Answer:
        site = self.meters.config.site
        return refusals.in_format(self.pricing.format, super().render(problem), site)
