"""What a route of the seller's API costs, and who may call it."""

from typing import Self

from pydantic import Field, model_validator

from keytoll_catalog.fields import ConfigSection

SCOPE_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.:/-]{0,63}$"
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "*")


class RouteRule(ConfigSection):
    match: str
    cost: int = Field(1, ge=0, le=1_000_000)
    scope: str | None = Field(None, pattern=SCOPE_PATTERN)
    public: bool = False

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

    @property
    def method(self) -> str:
        words = self.match.split()
        return words[0].upper() if len(words) > 1 else "*"

    @property
    def path(self) -> str:
        return self.match.split()[-1]
