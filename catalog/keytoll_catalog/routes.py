"""What a route of the seller's API costs, and who may call it."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from keytoll_catalog.fields import MAX_UNITS, ConfigSection, Name, lowercase

SCOPE_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.:/-]{0,63}$"
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "*")

Format = Literal["openai", "anthropic", "mcp"]
Cost = Annotated[int, Field(ge=0, le=MAX_UNITS)]


class RouteRule(ConfigSection):
    match: str
    cost: Cost = 1
    max_cost: int | None = Field(None, ge=1, le=MAX_UNITS)
    format: Annotated[Format | None, BeforeValidator(lowercase)] = None
    tools: dict[str, Cost] = Field({}, max_length=1000)
    scope: str | None = Field(None, pattern=SCOPE_PATTERN)
    public: bool = False
    upstream: Name | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (
            len(self.match.split()) in (1, 2)
            and self.path.startswith("/")
            and self.method in _METHODS
        ):
            raise ValueError('match is a path with an optional method, as in "POST /v1/reports/*"')
        if self.public and (self.scope or "cost" in self.model_fields_set):
            raise ValueError("a public route needs no key: remove its cost and scope")
        return self

    @model_validator(mode="after")
    def _priced_in_one_way(self) -> Self:
        if self.public and self.is_metered:
            raise ValueError("a public route is not metered: remove its max_cost and format")
        if self.max_cost and self.max_cost < self.cost:
            raise ValueError("max_cost is the most that a call costs: make it at least cost")
        if self.is_llm and not self.max_cost:
            raise ValueError("an LLM route needs max_cost, the most that one call may hold")
        if self.format == "mcp" and self.max_cost:
            raise ValueError("an MCP route is priced by cost and tools: remove its max_cost")
        if self.tools and self.format != "mcp":
            raise ValueError('tools are the prices of an MCP server: add format = "mcp"')
        if self.format and self.method not in ("POST", "*"):
            raise ValueError(f'calls in this format are POSTs: match "POST {self.path}"')
        return self

    @property
    def is_llm(self) -> bool:
        return self.format in ("openai", "anthropic")

    @property
    def is_metered(self) -> bool:
        """Whether the request or the answer decides what a call costs."""
        return self.max_cost is not None or self.format is not None

    @property
    def method(self) -> str:
        words = self.match.split()
        return words[0].upper() if len(words) > 1 else "*"

    @property
    def path(self) -> str:
        return self.match.split()[-1]
