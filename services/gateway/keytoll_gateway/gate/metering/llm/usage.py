"""What an LLM call costs, by the usage that its answer reports, or else by an estimate."""

from typing import Any

from keytoll_gateway.gate.metering.answers.json_reader import Message
from keytoll_gateway.gate.metering.charge import Charge
from keytoll_gateway.gate.metering.llm.endpoints import Endpoint
from keytoll_gateway.gate.metering.llm.estimates import has_output, output_weight, tokens_in
from keytoll_gateway.gate.metering.llm.prices import Tokens
from keytoll_gateway.gate.metering.llm.request import LlmRequest
from keytoll_gateway.gate.metering.request_body import JsonObject

_DETAILS = ("prompt_tokens_details", "input_tokens_details")
# The objects that lead to the usage.
USAGE_KEYS = frozenset(name.encode() for name in ("response", "message", "usage", *_DETAILS))
_MAX_TOKENS = 10**12
# What each format calls each count.
_COUNTS = {
    "prompt_tokens": "input",
    "input_tokens": "input",
    "completion_tokens": "output",
    "output_tokens": "output",
    "total_tokens": "total",
    "cached_tokens": "cached_inside",
    "cache_write_tokens": "written_inside",
    "cache_read_input_tokens": "cached_beside",
    "cache_creation_input_tokens": "written_beside",
}
_END_OF_STREAM = len(b" [DONE]")


class UsageTally:
    def __init__(self, request: LlmRequest) -> None:
        self._request = request
        self._counts: dict[str, int] = {}
        self._unreported = _Output()  # since the last report of output
        self._all_output = _Output()
        self._is_per_sequence = False
        self._sum_of_sequences = 0

    def read(self, message: Message) -> bool:
        """Returns whether the client should get it: not if it is only there for the gate."""
        members = message.members
        size = output_weight(members)
        if message.unread_bytes > _END_OF_STREAM and (has_output(members) or not members):
            size = message.unread_bytes
        self._unreported.add(size)
        self._all_output.add(size)
        usage = _usage_in(members)
        if usage is None:
            return True
        counts = _read_counts(usage)
        # Some servers put a usage of zeros in each chunk, and the true one at the end.
        if not any(counts.values()) and _is_unfinished(members):
            return True
        if "output" in counts:
            self._unreported = _Output()
        if self._request.sequences > 1:
            # llama.cpp, known by its `timings`, reports on one sequence out of several. So do
            # vLLM's running totals, until the last.
            is_llama_cpp = "timings" in members
            self._is_per_sequence = is_llama_cpp or _is_unfinished(members)
            if is_llama_cpp:
                self._sum_of_sequences += counts.get("output", 0)
        self._counts |= counts  # they are running totals, and one that is left out still stands
        return not (self._request.usage_is_forced and members.get("choices") == [])

    def charge(self) -> Charge:
        tokens, estimated = self.tokens()
        return Charge(self._request.prices.cost(tokens), estimated)

    def tokens(self) -> tuple[Tokens, bool]:
        """The tokens so far, and whether any of them are estimated."""
        request, counts = self._request, self._counts
        output = counts.get("output", 0)
        prompt = counts.get("input")
        if prompt is None and "total" in counts:
            prompt = max(0, counts["total"] - output)
        estimated = prompt is None or self._is_per_sequence
        if prompt is None:
            prompt = request.input_tokens
        elif self._is_per_sequence and request.prompts > 1:
            prompt = max(prompt, request.input_tokens)
        elif request.endpoint is not Endpoint.MESSAGES:
            # Some servers count reasoning in the total alone.
            output = max(output, counts.get("total", 0) - prompt)

        if request.sequences and ("output" not in counts or self._unreported.events):
            estimated = True
            output = self._within_limit(output + self._unreported.tokens, output)
        if self._is_per_sequence:
            guess = max(output, self._all_output.tokens)
            output = self._within_limit(guess, self._sum_of_sequences)

        if request.endpoint is Endpoint.MESSAGES:
            cached, written = counts.get("cached_beside", 0), counts.get("written_beside", 0)
            return Tokens(prompt, cached, written, output), estimated
        cached = min(counts.get("cached_inside", 0), prompt)
        written = min(counts.get("written_inside", 0), prompt - cached)
        return Tokens(prompt - cached - written, cached, written, output), estimated

    def _within_limit(self, guess: int, reported: int) -> int:
        limit = self._request.output_limit
        if limit:
            guess = min(guess, limit * self._request.sequences)
        return max(guess, reported)


class _Output:
    def __init__(self) -> None:
        self.events = 0
        self._size = 0

    def add(self, size: int) -> None:
        if size:
            self.events += 1
            self._size += size

    @property
    def tokens(self) -> int:
        """An event with any text has at least one token."""
        return max(self.events, tokens_in(self._size))


def _is_unfinished(members: JsonObject) -> bool:
    choices = members.get("choices")
    if not isinstance(choices, list):
        return False
    return any(isinstance(each, dict) and each.get("finish_reason", "") is None for each in choices)


def _usage_in(members: JsonObject) -> JsonObject | None:
    for holder in (members, members.get("response"), members.get("message")):
        if isinstance(holder, dict) and isinstance(usage := holder.get("usage"), dict):
            return usage
    return None


def _read_counts(usage: JsonObject) -> dict[str, int]:
    counts: dict[str, int] = {}
    for place in (usage, *map(usage.get, _DETAILS)):
        if isinstance(place, dict):
            for name, value in place.items():
                if name in _COUNTS and _is_count(value):
                    kind = _COUNTS[name]
                    counts[kind] = max(counts.get(kind, 0), int(value))
    return counts


def _is_count(value: Any) -> bool:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return is_number and 0 <= value <= _MAX_TOKENS
