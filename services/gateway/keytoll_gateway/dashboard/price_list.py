"""What each model, tool and route costs, in words. Plain rules, with no I/O."""

from dataclasses import dataclass
from decimal import Decimal

from keytoll_catalog.routes import RouteRule
from keytoll_chassis.config import Config


@dataclass(frozen=True)
class ModelPrices:
    """Each is for `PriceList.tokens` tokens."""

    name: str
    input: str
    cached_input: str
    cache_write: str
    output: str | None


@dataclass(frozen=True)
class PriceList:
    tokens: str  # "token", or "million tokens"
    models: list[ModelPrices]
    tools: dict[str, str]
    routes: dict[str, str]
    formats: dict[str, str]  # of the routes that sell models and tools

    @property
    def has_cache_writes(self) -> bool:
        return any(model.cache_write != model.input for model in self.models)


def price_list(config: Config) -> PriceList:
    unit, currency = config.usage, config.billing.currency
    in_money = unit.unit_value is not None

    def token_price(units: Decimal) -> str:
        return unit.show_exactly(units * 10**6 if in_money else units, currency)

    models = [
        ModelPrices(
            _model_title(name, alone=len(config.models) == 1),
            token_price(price.input),
            token_price(price.input if price.cached_input is None else price.cached_input),
            token_price(price.input if price.cache_write is None else price.cache_write),
            None if price.output is None else token_price(price.output),
        )
        for name, price in config.models.items()
    ]
    tools: dict[str, str] = {}
    servers = [rule for rule in config.routes if rule.format == "mcp"]
    for rule in servers:
        where = f" at {rule.path}" if len(servers) > 1 else ""
        other = "Any other tool" if rule.tools else "Any tool"
        for name, cost in (*rule.tools.items(), (other, rule.cost)):
            tools.setdefault(name + where, unit.show_exactly(Decimal(cost), currency))
    routes: dict[str, str] = {}
    # A seller who sells plain calls by the month has not asked for their routes to be published.
    if config.sells_by_use:
        for rule in config.routes:
            if not (rule.public or rule.format):
                routes.setdefault(rule.match, _route_price(config, rule))
    formats = {rule.match: str(rule.format) for rule in config.routes if rule.format}
    return PriceList("million tokens" if in_money else "token", models, tools, routes, formats)


def _route_price(config: Config, rule: RouteRule) -> str:
    price = config.usage.show_exactly(Decimal(rule.max_cost or rule.cost), config.billing.currency)
    return f"By use, up to {price}" if rule.max_cost else price


def _model_title(name: str, alone: bool) -> str:
    if name != "*":
        return name
    return "(any)" if alone else "(any other)"
