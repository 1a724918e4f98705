"""A model's prices, and the cost of tokens at those prices. All in whole numbers."""

import fnmatch
import re
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from keytoll_catalog.models import MAX_NAME_LENGTH, PRICE_PLACES, ModelPrice
from keytoll_gateway.gate.metering.request_body import loosely, unmeterable

_ONE_UNIT: int = 10**PRICE_PLACES
_MAX_NAMES_SHOWN = 20
# Ollama runs the same model with or without these.
_OPTIONAL_PARTS = re.compile(r"^(?:\w+://)?(?:registry\.ollama\.ai/)?(?:library/)?|:latest$")


class Tokens(NamedTuple):
    """No token is in two of these."""

    input: int = 0
    cached_input: int = 0
    cache_write: int = 0
    output: int = 0


class Prices:
    def __init__(self, name: str, price: ModelPrice) -> None:
        self.name = name  # as in keytoll.toml, so perhaps a glob
        self.sells_output = price.output is not None
        self.max_output_tokens = price.max_output_tokens
        self._input = _scaled(price.input, 0)
        self._cached_input = _scaled(price.cached_input, self._input)
        self._cache_write = _scaled(price.cache_write, self._input)
        self._output = _scaled(price.output, 0)
        self._dearest_input = max(self._input, self._cached_input, self._cache_write)

    def cost(self, tokens: Tokens) -> int:
        return _rounded_up(
            tokens.input * self._input
            + tokens.cached_input * self._cached_input
            + tokens.cache_write * self._cache_write
            + tokens.output * self._output
        )

    def worst_case(self, input_tokens: int, output_tokens: int) -> int:
        return _rounded_up(input_tokens * self._dearest_input + output_tokens * self._output)

    def affordable_output(self, input_tokens: int, budget: int) -> int | None:
        """The most output tokens whose worst case is within the budget. None if they are free."""
        if not self._output:
            return None
        return (budget * _ONE_UNIT - input_tokens * self._dearest_input) // self._output


class PriceList:
    """A model has the price under its own name, or else that of the longest glob that it fits."""

    def __init__(self, models: Mapping[str, ModelPrice]) -> None:
        def precedence(name: str) -> tuple[bool, int]:
            is_glob = any(mark in name for mark in "*?[")
            return is_glob, -len(name.replace("*", ""))

        self._prices = [Prices(name, models[name]) for name in sorted(models, key=precedence)]
        self._exact = [_glob(prices.name) for prices in self._prices]
        self._loose = [_glob(_plain_name(prices.name)) for prices in self._prices]
        self._offered = ", ".join(list(models)[:_MAX_NAMES_SHOWN])
        self._cached_find = lru_cache(maxsize=1024)(self._find)

    def find(self, model: object) -> Prices:
        if not isinstance(model, str) or not 0 < len(model) <= MAX_NAME_LENGTH:
            raise unmeterable(f"Name a model. These are sold: {self._offered}.", "model")
        return self._cached_find(model)

    def _find(self, model: str) -> Prices:
        prices = self._first(self._exact, model)
        if prices is None:
            reason = f"The model {model!a} has no price. These are sold: {self._offered}."
            raise unmeterable(reason, "model")
        # Or "BIG" would get the price of a cheap glob, from a server that runs "big" for it.
        other = self._first(self._loose, _plain_name(model))
        if other and other is not prices and prices.name != model:
            raise unmeterable(f"The model {model!a} may mean {other.name}. Name that.", "model")
        return prices

    def _first(self, globs: list[re.Pattern[str]], model: str) -> Prices | None:
        for glob, prices in zip(globs, self._prices, strict=True):
            if model == prices.name or glob.match(model):
                return prices
        return None


def _glob(name: str) -> re.Pattern[str]:
    return re.compile(fnmatch.translate(name))


def _plain_name(model: str) -> str:
    return _OPTIONAL_PARTS.sub("", loosely(model))


def _scaled(price: Decimal | None, default: int) -> int:
    return default if price is None else int(price.scaleb(PRICE_PLACES))


def _rounded_up(scaled: int) -> int:
    return (scaled + _ONE_UNIT - 1) // _ONE_UNIT
