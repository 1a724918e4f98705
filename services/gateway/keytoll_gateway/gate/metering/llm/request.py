"""Judging an LLM request: its price, its worst case, and the body that fits its hold."""

from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

from keytoll_catalog.routes import RouteRule
from keytoll_gateway.gate.metering import request_body
from keytoll_gateway.gate.metering.llm import endpoints, options
from keytoll_gateway.gate.metering.llm.endpoints import Endpoint
from keytoll_gateway.gate.metering.llm.estimates import estimate_input
from keytoll_gateway.gate.metering.llm.prices import PriceList, Prices
from keytoll_gateway.gate.metering.request_body import JsonObject, loosely, unmeterable

MAX_COPIES = 128
_MAX_OUTPUT_LIMIT = 2**31 - 1  # llama.cpp reads a larger one as negative, which is no limit


@dataclass
class LlmRequest:
    endpoint: Endpoint
    prices: Prices
    input_tokens: int  # an estimate
    prompts: int
    sequences: int  # how many texts the model writes, each up to the output limit
    output_limit: int | None  # as asked for; after `fit`, as sent
    limit_names: tuple[str, ...]  # the upstream reads the first, so it must be there
    needed: int  # the units that it takes to start
    hold: int
    members: JsonObject
    body: bytes
    usage_is_forced: bool = False

    def fit(self, budget: int) -> bytes:
        """The body to forward. It is the caller's own, byte for byte, if that needs no change."""
        changed = self._limit_output(budget)
        self.usage_is_forced = self._force_usage()
        body = self.body
        if changed or self.usage_is_forced:
            body = request_body.serialize(self.members)
        self.members, self.body = {}, b""  # a stream may last long, and they may be large
        return body

    def _limit_output(self, budget: int) -> bool:
        if self.endpoint is Endpoint.EMBEDDINGS:
            return False
        affordable = self.prices.affordable_output(self.input_tokens, budget)
        limits = [self.output_limit, self.prices.max_output_tokens]
        if affordable is not None:
            limits.append(max(1, affordable // self.sequences))
        if not any(limits):
            return False
        self.output_limit = limit = min(_MAX_OUTPUT_LIMIT, *filter(None, limits))
        places = options.output_limits(self.members)
        missing = self.limit_names[:1] if places else self.limit_names
        places += [(self.members, name) for name in missing if name not in self.members]
        changed = False
        for place, name in places:
            value = place.get(name)
            if not (isinstance(value, int) and 0 < value <= limit):
                place[name], changed = limit, True
        if changed:
            self._limit_thinking(limit)
        return changed

    def _limit_thinking(self, limit: int) -> None:
        """Anthropic refuses a budget for thinking that is not below max_tokens."""
        thinking = self.members.get("thinking")
        if isinstance(thinking, dict) and isinstance(thinking.get("budget_tokens"), int):
            thinking["budget_tokens"] = min(thinking["budget_tokens"], limit - 1)

    def _force_usage(self) -> bool:
        has_the_option = self.endpoint in (Endpoint.CHAT, Endpoint.COMPLETIONS)
        if not has_the_option or not self.members.get("stream"):
            return False
        stream_options = self.members.get("stream_options") or {}
        if stream_options.get("include_usage"):
            return False
        self.members["stream_options"] = stream_options | {"include_usage": True}
        return True


class LlmRoute:
    def __init__(self, rule: RouteRule, price_list: PriceList, upstream_url: str) -> None:
        self.format = str(rule.format)
        self._cost = rule.cost
        self._max_cost = rule.max_cost or rule.cost
        self._price_list = price_list
        self._has_wildcard = "*" in rule.path
        self._endpoint = endpoints.endpoint_at(self.format, rule.path.encode())
        self._limit_names = _limit_names(upstream_url)

    def judge(self, method: bytes, path: bytes, query: bytes, body: bytes) -> LlmRequest:
        """Raises the 400 that says why a request cannot be metered."""
        if method != b"POST":
            raise unmeterable("Only a POST can be metered on this path.")
        endpoint = self._endpoint
        if self._has_wildcard:
            endpoint = endpoints.endpoint_under_a_wildcard(self.format, path)
        _check_query(query)
        members = request_body.parse(body)
        options.check_options(members)
        prices = self._price_list.find(members.get("model"))
        endpoint = endpoint or endpoints.endpoint_by_body(self.format, members, prices.sells_output)
        writes = endpoint is not Endpoint.EMBEDDINGS
        if writes and not prices.sells_output:
            raise unmeterable("This model is sold for embeddings only.", "model")

        estimate = estimate_input(members)
        prompts = _count_prompts(members) if endpoint is Endpoint.COMPLETIONS else 1
        sequences = prompts * _count_copies(members, endpoint) if writes else 0
        least = prices.worst_case(estimate.tokens, sequences)
        if least > self._max_cost:
            raise unmeterable(
                f"The input is estimated at {estimate.tokens:,} tokens, which would cost {least:,}."
                f" One call may cost {self._max_cost:,}. Send less."
            )
        limit = _highest_limit(members) if writes else None
        known_limits = list(filter(None, (limit, prices.max_output_tokens)))
        worst = self._max_cost
        if estimate.is_complete and known_limits:
            worst = prices.worst_case(estimate.most_tokens, sequences * min(known_limits))
        elif estimate.is_complete and not writes:
            worst = prices.worst_case(estimate.most_tokens, 0)
        needed = max(self._cost, least)
        return LlmRequest(
            endpoint=endpoint,
            prices=prices,
            input_tokens=estimate.tokens,
            prompts=prompts,
            sequences=sequences,
            output_limit=limit,
            limit_names=self._limit_names.get(endpoint, ("max_tokens",)),
            needed=needed,
            hold=max(needed, min(worst, self._max_cost)),
            members=members,
            body=body,
        )


def _limit_names(upstream_url: str) -> dict[Endpoint, tuple[str, ...]]:
    """Ollama reads max_tokens alone, while OpenAI refuses it for its reasoning models."""
    host = urlsplit(upstream_url).hostname or ""
    chat: tuple[str, ...] = ("max_tokens", "max_completion_tokens")
    if host.endswith(("api.openai.com", ".openai.azure.com")):
        chat = ("max_completion_tokens",)
    return {Endpoint.CHAT: chat, Endpoint.RESPONSES: ("max_output_tokens",)}


def _check_query(query: bytes) -> None:
    """Some servers let the query override the body."""
    if not query:
        return
    text = query.decode("latin-1").removeprefix("?").replace(";", "&")
    for name, _ in parse_qsl(text, keep_blank_values=True):
        if loosely(name) in options.JUDGED:
            raise unmeterable(f"Send {loosely(name)} in the body, not in the query.")


def _highest_limit(members: JsonObject) -> int | None:
    """None if there is no limit, as -1 says to llama.cpp and Ollama."""
    asked = [options.whole_number(place, name) for place, name in options.output_limits(members)]
    limits = [limit for limit in asked if limit is not None]
    if not limits or min(limits) < 0:
        return None
    return max(1, *limits)  # 0 is no output to some servers, and no limit to others


def _count_copies(members: JsonObject, endpoint: Endpoint) -> int:
    most = MAX_COPIES if endpoint in (Endpoint.CHAT, Endpoint.COMPLETIONS) else 1
    copies = 1
    for name in options.COPIES:
        asked = options.whole_number(members, name)
        if asked is not None and not 1 <= asked <= most:
            raise unmeterable(f"{name} must be at least 1, and at most {most} here.", name)
        copies = max(copies, asked or 1)
    return copies


def _count_prompts(members: JsonObject) -> int:
    prompt = members.get("prompt")
    if isinstance(prompt, list) and not all(isinstance(token, int) for token in prompt):
        return len(prompt)
    return 1
