"""Estimating tokens from text, with no tokenizer."""

import math
import string
from collections.abc import Iterable
from typing import Any, NamedTuple

from keytoll_gateway.gate.metering.request_body import JsonObject, unmeterable

BYTES_PER_TOKEN = 4
MAX_DEPTH = 100
_MEDIA_TOKENS = 1000
_TOKENS_PER_OBJECT = 4  # what a chat template puts around a message or a tool

_WORDS = (string.ascii_letters + " ").encode()
_ASCII = bytes(range(128))
# Tuples, as a `type` that a caller sends may be a list, which cannot be looked up in a set.
_MEDIA_TYPES = (
    *("image", "image_url", "input_image", "input_audio", "audio_url", "video_url"),
    *("file", "input_file", "base64", "url", "item_reference", "computer_screenshot"),
)
_STORED_INPUT = ("previous_response_id", "conversation", "prompt_embeds")
_SCHEMAS = ("tools", "functions", "response_format", "text", "output_config")
_NOT_INPUT = frozenset({"model", "user", "metadata", "stream_options", "logit_bias", "stop"})
_OUTPUT_MEMBERS = ("choices", "delta", "output", "content")
_NOT_OUTPUT = frozenset(
    {"role", "type", "id", "call_id", "status", "finish_reason", "stop_reason", "stop_sequence"}
    | {"logprobs", "signature", "encrypted_content", "content_filter_results"}
)


class InputEstimate(NamedTuple):
    tokens: int
    most_tokens: int  # if every byte of its text is a token, which is the worst that a model does
    is_complete: bool  # false if the call has media or stored input, whose size is not known


def weight(texts: Iterable[str]) -> int:
    """The size of English prose with as many tokens.

    A digit or a mark is often a token by itself, and other scripts take one for two bytes.
    """
    text = "".join(texts).encode(errors="replace")
    others = text.translate(None, _WORDS)
    non_ascii = len(others.translate(None, _ASCII))
    marks = len(others) - non_ascii
    return len(text) - len(others) + marks * BYTES_PER_TOKEN + non_ascii * BYTES_PER_TOKEN // 2


def tokens_in(size: int) -> int:
    return (size + BYTES_PER_TOKEN - 1) // BYTES_PER_TOKEN


def estimate_input(request: JsonObject) -> InputEstimate:
    """Counts every member that is not known to be an option, as servers have many for input."""
    counter = _InputCounter()
    for name, value in request.items():
        if isinstance(value, dict | list | str):
            member = _InputCounter() if name in _NOT_INPUT else counter
            member.add(value, 1, is_schema=name in _SCHEMAS)
        elif isinstance(value, float):
            _check_finite(value)
    is_stored = isinstance(request.get("prompt"), dict) or any(map(request.get, _STORED_INPUT))
    tokens = counter.tokens + tokens_in(weight(counter.texts))
    most = counter.tokens + sum(len(text.encode(errors="replace")) for text in counter.texts)
    return InputEstimate(tokens, most, is_complete=not (is_stored or counter.has_media))


class _InputCounter:
    def __init__(self) -> None:
        self.texts: list[str] = []
        self.tokens = 0
        self.has_media = False

    def add(self, value: Any, depth: int, is_schema: bool) -> None:
        if isinstance(value, str):
            self.texts.append(value)
        elif depth > MAX_DEPTH:
            raise unmeterable(f"The body is nested more than {MAX_DEPTH} deep.")
        elif isinstance(value, list):
            for item in value:
                self.add(item, depth + 1, is_schema)
        elif isinstance(value, dict):
            self._add_object(value, depth, is_schema)
        else:
            _check_finite(value)
            self.tokens += 1  # as in a prompt that is a list of token ids

    def _add_object(self, members: JsonObject, depth: int, is_schema: bool) -> None:
        counter = self
        if not is_schema and members.get("type") in _MEDIA_TYPES and "content" not in members:
            # An image has far fewer tokens than its base64 would have as text.
            self.has_media = True
            self.tokens += _MEDIA_TOKENS
            counter = _InputCounter()
        counter.tokens += _TOKENS_PER_OBJECT
        counter.texts.extend(members)
        for member in members.values():
            counter.add(member, depth + 1, is_schema)


def _check_finite(value: object) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise unmeterable("The body has a number that is too large.")


def output_weight(message: JsonObject) -> int:
    """The `weight` of what the model wrote in an answer, or in one event of it."""
    texts = []
    pending = [message[name] for name in _OUTPUT_MEMBERS if name in message]
    while pending:
        value = pending.pop()
        if isinstance(value, str):
            texts.append(value)
        elif isinstance(value, list):
            pending += value
        elif isinstance(value, dict):
            pending += [member for name, member in value.items() if name not in _NOT_OUTPUT]
    return weight(texts)


def has_output(message: JsonObject) -> bool:
    return any(name in message for name in _OUTPUT_MEMBERS)
